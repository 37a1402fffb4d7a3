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
    ProtocolVersion, RedisError, RedisResult, ServerErrorKind, Value,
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
            ErrorKind::Server(
                ServerErrorKind::BusyLoading
                | ServerErrorKind::MasterDown
                | ServerErrorKind::ReadOnly,
            ) => TierErrorKind::Unavailable,
            _ if error.code() == Some("BUSY") => TierErrorKind::Unavailable,
            _ if error.code() == Some("WRONGTYPE") => TierErrorKind::Format,
            _ => TierErrorKind::Rejected,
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
    let client = Client::build_with_tls(info, certificates.clone()).map_err(|error| {
        bad_setting(format_args!(
            "the TLS certificates cannot be read ({error}); give them as PEM"
        ))
    })?;
    Ok(client.get_connection_info().clone())
}
