//! The tier's operations as Redis commands. Each write is one script, and so is atomic.
//!
//! The scripts are constants; names, keys and values reach them only as arguments.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use redis::{Cmd, Value, cmd};

use super::connection::Server;
use super::echoes::Echoes;
use super::format::{self, Keys, Stamp};
use super::link::{Link, Owed};
use super::options::Settings;
use crate::locks::lock;
use crate::{Fill, Lease, LeaseToken, Record, TierError, TierErrorKind, TierRole};

/// The most keys in one round trip, which keeps each within the timeout.
pub(super) const STEP: usize = 500;

/// Every script takes the keys entry, lease and log, and the arguments key and stamp, before its own.
macro_rules! script {
    ($($part:expr),+) => { concat!($($part, "\n"),+) };
}
macro_rules! set_entry {
    () => {
        "if ARGV[4] == '0' then redis.call('SET', KEYS[1], ARGV[3])
         else redis.call('SET', KEYS[1], ARGV[3], 'PX', ARGV[4]) end
         redis.call('DEL', KEYS[2])"
    };
}
macro_rules! log_version {
    () => {
        "redis.call('XADD', KEYS[3], 'NOMKSTREAM', 'MAXLEN', '~', 10000, '*', ARGV[1], ARGV[2])
         return 1"
    };
}
macro_rules! require_lease {
    () => {
        "if redis.call('GET', KEYS[2]) ~= ARGV[2] then return 0 end"
    };
}

const PUT: &str = script!(set_entry!(), log_version!());
const FILL: &str = script!(require_lease!(), set_entry!(), log_version!());
/// Deleting an absent key notifies nobody, yet a node may hold a copy; hence the `SET`. A script that
/// has begun with a `DEL` is let through when Redis is out of memory.
const REMOVE: &str = script!(
    "redis.call('DEL', KEYS[2]) redis.call('SET', KEYS[1], '') redis.call('DEL', KEYS[1])",
    log_version!()
);
/// Pollers take a missing log for a gap, and drop everything.
const ANNOUNCE_CLEAR: &str =
    "redis.call('DEL', KEYS[2]) redis.call('SET', KEYS[1], '') return redis.call('DEL', KEYS[1])";
const LEASE: &str = script!(
    "local value = redis.call('GET', KEYS[1])
     if value then return {value, redis.call('PTTL', KEYS[1])} end
     redis.call('SET', KEYS[2], ARGV[2], 'NX', 'PX', ARGV[3])",
    require_lease!(),
    "return 1"
);
const RENEW: &str = script!(
    require_lease!(),
    "return redis.call('PEXPIRE', KEYS[2], ARGV[3])"
);
const RELEASE: &str = script!(require_lease!(), "return redis.call('DEL', KEYS[2])");

/// One cache's presence in Redis.
pub(super) struct Node {
    pub(super) settings: Settings,
    pub(super) keys: Keys,
    pub(super) link: Link,
    pub(super) echoes: Echoes,
    /// The leases of running loads, and their keys.
    leases: Mutex<HashMap<Stamp, Vec<u8>>>,
}

impl Node {
    pub(super) fn new(settings: Settings) -> Result<Self, TierError> {
        Ok(Self {
            keys: Keys::new(&settings.prefix, &settings.name),
            link: Link::new(Server::new(&settings)?),
            echoes: Echoes::default(),
            leases: Mutex::default(),
            settings,
        })
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
        self.get_step(&[key])?.pop().unwrap_or(Ok(None))
    }

    pub(super) fn get_many(&self, keys: &[&[u8]]) -> Vec<Result<Option<Record>, TierError>> {
        keys.chunks(STEP)
            .flat_map(|keys| {
                self.get_step(keys)
                    .unwrap_or_else(|e| vec![Err(e); keys.len()])
            })
            .collect()
    }

    /// A write that falls between a `GET` and its `PTTL` also invalidates what was read.
    fn get_step(
        &self,
        keys: &[&[u8]],
    ) -> Result<Vec<Result<Option<Record>, TierError>>, TierError> {
        let mut packed = Vec::with_capacity(128 * keys.len());
        for key in keys {
            let entry = self.keys.entry(key);
            cmd("GET").arg(&entry).write_packed_command(&mut packed);
            cmd("PTTL").arg(&entry).write_packed_command(&mut packed);
        }
        let mut replies = self.link.call(&packed, 2 * keys.len())?.into_iter();
        Ok(keys.iter().map(|_| self.record(&mut replies)).collect())
    }

    /// Reads the replies to a `GET` and a `PTTL`.
    fn record(
        &self,
        replies: &mut impl Iterator<Item = Value>,
    ) -> Result<Option<Record>, TierError> {
        let (value, left) = (
            replies.next().unwrap_or_default(),
            replies.next().unwrap_or_default(),
        );
        if let Some(error) = self
            .link
            .refusal(&value)
            .or_else(|| self.link.refusal(&left))
        {
            return Err(error);
        }
        match (value, left) {
            (Value::Nil, _) | (_, Value::Int(-2)) => Ok(None),
            (Value::BulkString(stored), Value::Int(left)) => {
                let left = u64::try_from(left).ok().map(Duration::from_millis);
                Ok(Some(Record::new(format::decode(stored)?, left)))
            }
            _ => Err(format::foreign()),
        }
    }

    pub(super) fn put(&self, key: &[u8], record: &Record) -> Result<(), TierError> {
        self.store(PUT, key, Stamp::new(), record, &mut self.writing(key))
            .map(drop)
            .inspect_err(|error| {
                // A server that refuses a value, as for want of memory, may still remove the older one.
                if error.kind() != TierErrorKind::Unavailable {
                    drop(self.remove(key));
                }
            })
    }

    pub(super) fn remove(&self, key: &[u8]) -> Result<(), TierError> {
        let removal = self.script(REMOVE, key, Stamp::new());
        self.run_with(&removal, &mut self.writing(key)).map(drop)
    }

    pub(super) fn clear(&self) -> Result<(), TierError> {
        self.clear_with(&mut |packed, count| self.link.write(|| Owed::Everything, packed, count))
    }

    /// Only an outage leaves a debt. A command that is forbidden would be forbidden again, and the link
    /// would never come up.
    fn writing(&self, key: &[u8]) -> impl FnMut(&[u8], usize) -> Result<Vec<Value>, TierError> {
        move |packed, count| self.link.write(|| Owed::key(key), packed, count)
    }

    /// Removes what failed writes have left out of date.
    pub(super) fn pay(&self, debt: &Owed, call: &mut Call<'_>) -> Result<(), TierError> {
        let Owed::Keys(keys) = debt else {
            return self.clear_with(call);
        };
        let removals = keys
            .iter()
            .map(|key| self.script(REMOVE, key, Stamp::new()));
        self.run_all(removals, call)
    }

    /// Leases go first, so that no load which began before the clear can fill behind the scan.
    fn clear_with(&self, call: &mut Call<'_>) -> Result<(), TierError> {
        for stem in [&self.keys.leases, &self.keys.entries] {
            self.scan(stem, call, |found, call| {
                self.run_with(cmd("UNLINK").arg(found), call).map(drop)
            })?;
        }
        let mut announce = cmd("EVAL");
        announce
            .arg(ANNOUNCE_CLEAR)
            .arg(2)
            .arg(&self.keys.cleared)
            .arg(&self.keys.log);
        self.run_with(&announce, call).map(drop)
    }

    pub(super) fn list(&self) -> Result<Vec<Vec<u8>>, TierError> {
        let (stem, mut keys) = (&self.keys.entries, Vec::new());
        let call = &mut |packed: &[u8], count| self.link.call(packed, count);
        self.scan(stem, call, |found, _| {
            let own = found
                .iter()
                .filter_map(|name| name.strip_prefix(stem.as_bytes()));
            keys.extend(own.map(<[u8]>::to_vec));
            Ok(())
        })?;
        Ok(keys)
    }

    /// Gives `visit` the names that start with `stem`, some at a time.
    fn scan(
        &self,
        stem: &str,
        call: &mut Call<'_>,
        mut visit: impl FnMut(Vec<Vec<u8>>, &mut Call<'_>) -> Result<(), TierError>,
    ) -> Result<(), TierError> {
        let mut cursor = 0_u64;
        loop {
            let mut scan = cmd("SCAN");
            scan.arg(cursor)
                .arg("MATCH")
                .arg(format!("{stem}*"))
                .arg("COUNT")
                .arg(2 * STEP);
            let found: Vec<Vec<u8>>;
            (cursor, found) = redis::from_redis_value(self.run_with(&scan, call)?)
                .map_err(|error| self.link.server.error(&error.into()))?;
            if !found.is_empty() {
                visit(found, call)?;
            }
            if cursor == 0 {
                return Ok(());
            }
        }
    }

    pub(super) fn lease(&self, key: &[u8], waited: Duration) -> Result<Lease, TierError> {
        let stamp = Stamp::new();
        let again = (waited / 4).clamp(Duration::from_millis(1), Duration::from_millis(50));
        Ok(
            match self.run(self.script(LEASE, key, stamp).arg(self.lease_millis()))? {
                Value::Array(found) => self
                    .record(&mut found.into_iter())?
                    .map_or(Lease::RetryAfter(again), Lease::Found),
                Value::Int(1) => {
                    lock(&self.leases).insert(stamp, key.to_vec());
                    Lease::Granted(LeaseToken::new(stamp.0))
                }
                _ if waited >= self.settings.lease_wait => Lease::Denied,
                _ => Lease::RetryAfter(again),
            },
        )
    }

    pub(super) fn fill(
        &self,
        key: &[u8],
        token: LeaseToken,
        record: &Record,
    ) -> Result<Fill, TierError> {
        let stamp = Stamp(token.get());
        lock(&self.leases).remove(&stamp);
        let call = &mut |packed: &[u8], count| self.link.call(packed, count);
        self.store(FILL, key, stamp, record, call)
            .inspect_err(|_| self.release(key, token))
    }

    pub(super) fn release(&self, key: &[u8], token: LeaseToken) {
        let stamp = Stamp(token.get());
        lock(&self.leases).remove(&stamp);
        // If this fails, the lease lapses by itself.
        drop(self.run(&self.script(RELEASE, key, stamp)));
    }

    pub(super) fn renew_leases(&self) -> Result<(), TierError> {
        let leases = lock(&self.leases).clone();
        let renewals = leases.iter().map(|(stamp, key)| {
            let mut renewal = self.script(RENEW, key, *stamp);
            renewal.arg(self.lease_millis());
            renewal
        });
        self.run_all(renewals, &mut |packed, count| self.link.call(packed, count))
    }

    fn lease_millis(&self) -> u64 {
        format::millis(Some(self.settings.lease_time))
    }

    fn store(
        &self,
        script: &str,
        key: &[u8],
        stamp: Stamp,
        record: &Record,
        call: &mut Call<'_>,
    ) -> Result<Fill, TierError> {
        let lifetime = record.time_to_live.or(self.settings.time_to_live);
        // The writer's copy would not know of a default lifetime, so then the echo is left to drop it.
        if self.settings.role == TierRole::Shared && lifetime == record.time_to_live {
            self.echoes.expect(key, stamp);
        }
        let mut write = self.script(script, key, stamp);
        write
            .arg(format::encode(stamp, &record.value))
            .arg(format::millis(lifetime));
        let reply = self.run_with(&write, call);
        if matches!(reply, Ok(Value::Int(1))) {
            return Ok(Fill::Stored);
        }
        self.echoes.take(key);
        reply.map(|_| Fill::Outdated)
    }

    fn script(&self, script: &str, key: &[u8], stamp: Stamp) -> Cmd {
        let mut eval = cmd("EVAL");
        eval.arg(script).arg(3);
        eval.arg(self.keys.entry(key))
            .arg(self.keys.lease(key))
            .arg(&self.keys.log);
        eval.arg(key).arg(&stamp.to_bytes()[..]);
        eval
    }

    fn run(&self, command: &Cmd) -> Result<Value, TierError> {
        self.run_with(command, &mut |packed, count| self.link.call(packed, count))
    }

    fn run_with(&self, command: &Cmd, call: &mut Call<'_>) -> Result<Value, TierError> {
        let reply = call(&command.get_packed_command(), 1)?
            .pop()
            .unwrap_or_default();
        self.link.refusal(&reply).map_or(Ok(reply), Err)
    }

    fn run_all(
        &self,
        mut commands: impl ExactSizeIterator<Item = Cmd>,
        call: &mut Call<'_>,
    ) -> Result<(), TierError> {
        while commands.len() > 0 {
            let count = commands.len().min(STEP);
            let mut packed = Vec::new();
            commands
                .by_ref()
                .take(count)
                .for_each(|one| one.write_packed_command(&mut packed));
            let refusal = call(&packed, count)?
                .iter()
                .find_map(|reply| self.link.refusal(reply));
            refusal.map_or(Ok(()), Err)?;
        }
        Ok(())
    }
}

/// A way to send packed commands and read so many replies: the pool, or the supervisor's connection.
pub(super) type Call<'a> = dyn FnMut(&[u8], usize) -> Result<Vec<Value>, TierError> + 'a;
