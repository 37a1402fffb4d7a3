//! One connection with time limits, and the translation of the client's errors into ours.
//!
//! Every message passes through `Server::error`, which removes the password: a server that does not
//! know a command quotes its arguments.

use std::sync::mpsc;
use std::time::Duration;
use std::{fmt, io, thread};

use redis::io::tcp::TcpSettings;
use redis::{
    Client, Connection, ConnectionAddr, ConnectionInfo, ErrorKind, IntoConnectionInfo,
    ProtocolVersion, RedisError, RedisResult, Value,
};

use super::options::Settings;
use crate::{TierError, TierErrorKind};

pub(super) struct Server {
    info: ConnectionInfo,
    timeout: Duration,
}

impl Server {
    pub(super) fn new(settings: &Settings) -> Result<Self, TierError> {
        let url = settings.url.trim();
        if !cfg!(feature = "redis-tls") && url.starts_with("rediss:") {
            return Err(bad_setting(
                "the Redis URL asks for TLS; turn on the feature `redis-tls`",
            ));
        }
        let info = url.into_connection_info().map_err(|error| {
            bad_setting(format_args!(
                "the Redis URL is not valid ({error}); write it as \
                 redis://[user][:password@]host[:port][/db], with the password percent-encoded"
            ))
        })?;
        if matches!(info.addr(), ConnectionAddr::TcpTls { insecure: true, .. }) {
            return Err(bad_setting(
                "the Redis URL ends in #insecure; remove that, and trust the server's certificate \
                 with tls_root_certificates",
            ));
        }
        #[cfg(feature = "redis-tls")]
        let info = with_tls(info, &settings.certificates)?;
        let info = info.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        Ok(Self {
            info,
            timeout: settings.timeout,
        })
    }

    /// Connects on a thread of its own, because name resolution has no time limit.
    pub(super) fn connect(&self, protocol: ProtocolVersion) -> RedisResult<Connection> {
        let settings = self.info.redis_settings().clone().set_protocol(protocol);
        let client = Client::open(self.info.clone().set_redis_settings(settings))?;
        let (sender, receiver) = mpsc::channel();
        let timeout = self.timeout;
        thread::Builder::new()
            .name("cache-redis-connect".to_owned())
            .spawn(move || drop(sender.send(client.get_connection_with_timeout(timeout))))?;
        let connection = receiver
            .recv_timeout(timeout)
            .map_err(|_| io::Error::from(io::ErrorKind::TimedOut))??;
        connection.set_read_timeout(Some(timeout))?;
        connection.set_write_timeout(Some(timeout))?;
        Ok(connection)
    }

    pub(super) fn error(&self, error: &RedisError) -> TierError {
        if error.is_timeout() {
            let detail = format!("no answer within {:?}", self.timeout);
            return self.describe(TierErrorKind::Unavailable, &detail);
        }
        let kind = match error.kind() {
            ErrorKind::Io if is_tls_refusal(error) => TierErrorKind::Rejected,
            ErrorKind::Io | ErrorKind::Parse => TierErrorKind::Unavailable,
            _ => match cause(error) {
                Some("BUSY" | "LOADING" | "MASTERDOWN" | "READONLY") => TierErrorKind::Unavailable,
                Some("WRONGTYPE") => TierErrorKind::Format,
                _ => TierErrorKind::Rejected,
            },
        };
        self.describe(kind, &error.to_string())
    }

    pub(super) fn describe(&self, kind: TierErrorKind, detail: &str) -> TierError {
        // The quotation of arguments may be cut short, so it goes whole.
        let detail = detail
            .split(", with args beginning")
            .next()
            .unwrap_or_default();
        let detail = match self.info.redis_settings().password() {
            Some(password) if !password.is_empty() => detail.replace(password, "***"),
            _ => detail.to_owned(),
        };
        TierError::new(
            kind,
            format_args!("Redis at {}: {detail}", self.info.addr()),
        )
    }
}

/// Sends packed commands and reads `count` replies. Unlike the client's pipeline, it stops at the first
/// timeout. The connection must be dropped after an error. A refused command is a reply, not an error.
pub(super) fn exchange(
    connection: &mut Connection,
    packed: &[u8],
    count: usize,
) -> RedisResult<Vec<Value>> {
    connection.send_packed_command(packed)?;
    (0..count).map(|_| connection.recv_response()).collect()
}

/// The server's code for an error. Redis 6 reports one within a script as `ERR`, and the code follows
/// the script's line number.
fn cause(error: &RedisError) -> Option<&str> {
    let detail = error.detail().unwrap_or_default();
    match detail.rsplit_once("@user_script:") {
        Some((_, place)) if detail.starts_with("Error running script") => {
            let (_line, message) = place.split_once(": ")?;
            message.trim_start_matches('-').split(' ').next()
        }
        _ => error.code(),
    }
}

fn bad_setting(message: impl fmt::Display) -> TierError {
    TierError::new(TierErrorKind::Setting, message)
}

/// rustls reports a certificate that it does not trust as invalid data.
fn is_tls_refusal(error: &RedisError) -> bool {
    error.to_string().contains("certificate")
}

#[cfg(feature = "redis-tls")]
fn with_tls(
    info: ConnectionInfo,
    certificates: &redis::TlsCertificates,
) -> Result<ConnectionInfo, TierError> {
    let given = certificates.root_cert.is_some() || certificates.client_tls.is_some();
    if !matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
        let message =
            "TLS certificates are set, but the Redis URL is plain; start it with rediss://";
        return if given {
            Err(bad_setting(message))
        } else {
            Ok(info)
        };
    }
    // The client takes the process's provider, and panics if two are compiled in and none is chosen.
    // This fails, harmlessly, if the program has chosen.
    #[allow(
        deprecated,
        reason = "a program that needs post-quantum TLS installs its own provider"
    )]
    let _ = rustls::crypto::ring::default_provider().install_default();
    // The parser's own message is dropped: it quotes a bad line, which may be a whole private key.
    let read = |certificates: redis::TlsCertificates, pem: Option<&[u8]>, what| {
        const START: &[u8] = b"-----BEGIN CERTIFICATE-----";
        Client::build_with_tls(info.clone(), certificates)
            .ok()
            .filter(|_| pem.is_none_or(|pem| pem.windows(START.len()).any(|text| text == START)))
            .ok_or_else(|| {
                bad_setting(format_args!(
                    "{what}; give the contents of PEM files, with their line breaks"
                ))
            })
    };
    let (roots, identity) = (&certificates.root_cert, &certificates.client_tls);
    if roots.is_some() {
        let alone = redis::TlsCertificates {
            client_tls: None,
            root_cert: roots.clone(),
        };
        let what = "tls_root_certificates holds no certificate, or one that cannot be read";
        read(alone, roots.as_deref(), what)?;
    }
    let chain = identity.as_ref().map(|identity| &*identity.client_cert);
    let what = "tls_client_identity is not a certificate chain and an unencrypted private key";
    let client = read(certificates.clone(), chain, what)?;
    Ok(client.get_connection_info().clone())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RedisTier;

    /// The replies of Redis 6.2.6, and of 7.0.
    #[test]
    fn an_error_in_a_script_has_the_same_kind_on_every_server() {
        use TierErrorKind::{Format, Rejected, Unavailable};
        let old = "ERR Error running script (call to f_256d4ff4): @user_script:1:";
        let server = Server::new(&RedisTier::new("redis://127.0.0.1", "").settings).unwrap();
        for (reply, kind) in [
            (format!("{old} WRONGTYPE Operation against a key"), Format),
            (
                format!("{old} @user_script: 1: -READONLY You can't write"),
                Unavailable,
            ),
            (
                format!("{old} @user_script: 1: Unknown Redis command"),
                Rejected,
            ),
            (
                "READONLY You can't write script: 256d4ff4, on @user_script:1.".into(),
                Unavailable,
            ),
            (
                "LOADING Redis is loading the dataset in memory".into(),
                Unavailable,
            ),
            ("MASTERDOWN Link with MASTER is down".into(), Unavailable),
        ] {
            let value = redis::parse_redis_value(format!("-{reply}\r\n").as_bytes());
            let error = value.and_then(Value::extract_error).unwrap_err();
            assert_eq!(server.error(&error).kind(), kind, "{reply}");
        }
    }
}
