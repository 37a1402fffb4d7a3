//! Redis Cluster's protocol: which slot a key has, who serves it, and what a redirection says.
//!
//! The client's own cluster connection does not serve here. It replaces connections in silence, where
//! a cache must know which servers it hears from, and it sends a pipeline to one slot only.

use std::ops::RangeInclusive;
use std::time::Duration;

use redis::{ConnectionAddr, Value, cmd};

use super::location::Address;
use super::server::Server;
use crate::{TierError, TierErrorKind};

pub(super) const SLOTS: usize = 16_384;

/// The slot of the keys that have `hash_tag` between their first braces.
pub(in crate::redis) fn slot_of(hash_tag: &[u8]) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(hash_tag) % SLOTS as u16
}

pub(super) struct Shard {
    pub(super) slots: RangeInclusive<usize>,
    pub(super) primary: Address,
    pub(super) replicas: Vec<Address>,
}

/// The cluster as `server` sees it. Every slot has a primary.
pub(super) async fn shards(server: &Server, limit: Duration) -> Result<Vec<Shard>, TierError> {
    let mut slots = cmd("CLUSTER");
    slots.arg("SLOTS");
    let rows: Vec<Vec<Value>> = server.query(slots, limit).await.map_err(|error| {
        if !error.to_string().contains("cluster support disabled") {
            return error;
        }
        let detail = "it is not part of a cluster; use RedisTier::new";
        server.describe(TierErrorKind::Setting, detail)
    })?;
    let shards = Vec::from_iter(rows.iter().filter_map(|row| shard(server, row)));
    let served: usize = shards.iter().map(|shard| shard.slots.clone().count()).sum();
    if served < SLOTS {
        let detail = format!("the cluster serves only {served} of its {SLOTS} slots");
        return Err(server.describe(TierErrorKind::Unavailable, &detail));
    }
    Ok(shards)
}

fn shard(server: &Server, row: &[Value]) -> Option<Shard> {
    let [Value::Int(first), Value::Int(last), primary, replicas @ ..] = row else {
        return None;
    };
    let slot = |slot: &i64| usize::try_from(*slot).ok().filter(|slot| *slot < SLOTS);
    let address = |node: &Value| match node.as_sequence()? {
        [Value::BulkString(host), Value::Int(port), ..] => {
            named_by(server, str::from_utf8(host).ok()?, (*port).try_into().ok()?)
        }
        [Value::Nil, Value::Int(port), ..] => named_by(server, "", (*port).try_into().ok()?),
        _ => None,
    };
    Some(Shard {
        slots: slot(first)?..=slot(last)?,
        primary: address(primary)?,
        replicas: replicas.iter().filter_map(address).collect(),
    })
}

/// A server that does not know another's host leaves it out, and means its own.
fn named_by(server: &Server, host: &str, port: u16) -> Option<Address> {
    let host = match (host, server.address()) {
        ("", ConnectionAddr::Tcp(own, _) | ConnectionAddr::TcpTls { host: own, .. }) => own,
        ("" | "?", _) => return None,
        _ => host,
    };
    let host = host.to_owned();
    Some(Address { host, port })
}

pub(super) enum Redirection {
    /// The slot has a new primary.
    Moved(Address),
    /// The slot is on its way there, and this key has gone ahead.
    Ask(Address),
    /// The slot is on its way, and a script has keys on both sides.
    TryAgain,
}

impl Redirection {
    pub(super) fn of(server: &Server, reply: &Value) -> Option<Self> {
        let Value::ServerError(refusal) = reply else {
            return None;
        };
        let details = refusal.details().unwrap_or_default();
        let target = || {
            let (host, port) = details.split_once(' ')?.1.rsplit_once(':')?;
            named_by(server, host, port.parse().ok()?)
        };
        match refusal.code() {
            "MOVED" => target().map(Self::Moved),
            "ASK" => target().map(Self::Ask),
            "TRYAGAIN" => Some(Self::TryAgain),
            _ => details.contains("non local key").then_some(Self::TryAgain),
        }
    }
}
