//! Where the servers are and how to get in, as the user gave it. All of it may be secret.

use std::fmt;
use std::time::Duration;

use redis::io::tcp::TcpSettings;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

use crate::{TierError, TierErrorKind};

/// Caches whose locations are equal share their connections.
#[derive(Clone, PartialEq, Eq)]
pub(in crate::redis) struct Location {
    pub(in crate::redis) topology: Topology,
    pub(in crate::redis) urls: Vec<String>,
    /// The user and password of a primary that sentinels name, if they are not the URL's.
    pub(in crate::redis) primary_credentials: Option<(String, String)>,
    #[cfg(feature = "redis-tls")]
    pub(in crate::redis) root_certificates: Option<Vec<u8>>,
    /// A certificate chain and its private key.
    #[cfg(feature = "redis-tls")]
    pub(in crate::redis) identity: Option<(Vec<u8>, Vec<u8>)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::redis) enum Topology {
    Single,
    Cluster,
    Sentinel { service: String },
}

impl Location {
    pub(in crate::redis) fn new(topology: Topology, urls: Vec<String>) -> Self {
        Self {
            topology,
            urls,
            primary_credentials: None,
            #[cfg(feature = "redis-tls")]
            root_certificates: None,
            #[cfg(feature = "redis-tls")]
            identity: None,
        }
    }

    /// The URLs as the client takes them. There is at least one.
    pub(super) fn parse(&self) -> Result<Vec<ConnectionInfo>, TierError> {
        if self.urls.is_empty() {
            return Err(bad_setting("the list of Redis URLs is empty; give one"));
        }
        if self.primary_credentials.is_some() && !matches!(self.topology, Topology::Sentinel { .. })
        {
            return Err(bad_setting(
                "primary_credentials is only for Sentinel; put the user and password in the URL",
            ));
        }
        self.urls.iter().map(|url| self.parse_one(url)).collect()
    }

    fn parse_one(&self, url: &str) -> Result<ConnectionInfo, TierError> {
        let url = url.trim();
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
        let database = info.redis_settings().db();
        if self.topology == Topology::Cluster && database != 0 {
            return Err(bad_setting(format_args!(
                "the Redis URL names database {database}, but a cluster has only 0; remove \
                 /{database}, and keep applications apart with prefix"
            )));
        }
        #[cfg(feature = "redis-tls")]
        let info = self.with_tls(info)?;
        // A write that was given up, and sent again, must not arrive after a later one.
        let tcp = TcpSettings::default().set_linger_time(Duration::ZERO);
        Ok(info.set_tcp_settings(tcp.set_nodelay(true)))
    }

    #[cfg(feature = "redis-tls")]
    fn with_tls(&self, info: ConnectionInfo) -> Result<ConnectionInfo, TierError> {
        let (roots, identity) = (&self.root_certificates, &self.identity);
        if !matches!(info.addr(), ConnectionAddr::TcpTls { .. }) {
            let message =
                "TLS certificates are set, but the Redis URL is plain; start it with rediss://";
            return if roots.is_some() || identity.is_some() {
                Err(bad_setting(message))
            } else {
                Ok(info)
            };
        }
        // The client takes the process's provider, and panics if two are compiled in and none is
        // chosen. This fails, harmlessly, if the program has chosen.
        #[allow(
            deprecated,
            reason = "a program that needs post-quantum TLS installs its own provider"
        )]
        let _ = rustls::crypto::ring::default_provider().install_default();
        // The parser's own message is dropped: it quotes a bad line, which may be a whole private key.
        let read = |client_tls, pem: Option<&[u8]>, what| {
            const START: &[u8] = b"-----BEGIN CERTIFICATE-----";
            let certificates = redis::TlsCertificates {
                client_tls,
                root_cert: roots.clone(),
            };
            let has_one = |pem: &[u8]| pem.windows(START.len()).any(|text| text == START);
            redis::Client::build_with_tls(info.clone(), certificates)
                .ok()
                .filter(|_| pem.is_none_or(has_one))
                .ok_or_else(|| {
                    bad_setting(format_args!(
                        "{what}; give the contents of PEM files, with their line breaks"
                    ))
                })
        };
        if roots.is_some() {
            let what = "tls_root_certificates holds no certificate, or one that cannot be read";
            read(None, roots.as_deref(), what)?;
        }
        let chain = identity.as_ref().map(|(chain, _)| &**chain);
        let identity = identity
            .clone()
            .map(|(client_cert, client_key)| redis::ClientTlsConfig {
                client_cert,
                client_key,
            });
        let what = "tls_client_identity is not a certificate chain and an unencrypted private key";
        Ok(read(identity, chain, what)?.get_connection_info().clone())
    }
}

/// A server that another has named.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Address {
    pub(super) host: String,
    pub(super) port: u16,
}

impl Address {
    /// The way into this server, with the credentials and certificates of `model`.
    pub(super) fn like(&self, model: &ConnectionInfo) -> ConnectionInfo {
        let mut address = model.addr().clone();
        match &mut address {
            ConnectionAddr::TcpTls { host, port, .. } => {
                (*host, *port) = (self.host.clone(), self.port);
            }
            plain => *plain = ConnectionAddr::Tcp(self.host.clone(), self.port),
        }
        model.clone().set_addr(address)
    }
}

fn bad_setting(message: impl fmt::Display) -> TierError {
    TierError::new(TierErrorKind::Setting, message)
}
