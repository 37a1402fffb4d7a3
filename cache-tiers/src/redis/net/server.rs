//! One server, and the few connections that a process keeps to it.
//!
//! Its address may come to mean another server, while the old one keeps its connections open. So all of
//! them follow the shared one, which is opened anew when it has led to a replica.
//!
//! Every message passes through `Server::describe`, which removes the password: a server that does not
//! know a command quotes its arguments.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use redis::{
    Arg, AsyncConnectionConfig, Cmd, ConnectionAddr, ConnectionInfo, ErrorKind, FromRedisValue,
    Pipeline, ProtocolVersion, RedisConnectionInfo, RedisError, RedisResult, Value, cmd,
};
use tokio::sync::Mutex;

use super::connection::{Connection, within};
use super::errors::{is_from_replica, kind_of};
use super::info::Info;
use super::shortcut::Shortcut;
use super::tracker::Tracker;
use crate::locks::lock;
use crate::{TierError, TierErrorKind};

/// A server hangs up on a command that passes `proto-max-bulk-len` or `client-query-buffer-limit`,
/// neither of which can be set below 1 MiB.
const LARGE: usize = 1_000_000;
/// A large command gets one more time limit for each so many bytes.
const BYTES_PER_LIMIT: usize = 4 << 20;

/// Whether the URL's password may be meant for another server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Password {
    Required,
    Offered,
}

pub(in crate::redis) struct Server {
    info: ConnectionInfo,
    password: Password,
    shared: Mutex<Option<Arc<Connection>>>,
    /// How many times `shared` has been opened.
    openings: AtomicU64,
    /// For one large command at a time, so that nobody else waits behind it or is cut off with it. It
    /// is of use while `openings` stays at its number.
    large: Mutex<Option<(Connection, u64)>>,
    tracker: Mutex<Weak<Tracker>>,
    shortcut: Shortcut,
    hides_info: AtomicBool,
    /// That of the process which last answered `INFO`.
    run_id: std::sync::Mutex<Option<String>>,
}

impl Server {
    pub(super) fn new(info: ConnectionInfo, password: Password) -> Arc<Self> {
        Arc::new(Self {
            info,
            password,
            shared: Mutex::default(),
            openings: AtomicU64::new(0),
            large: Mutex::default(),
            tracker: Mutex::default(),
            shortcut: Shortcut::default(),
            hides_info: AtomicBool::new(false),
            run_id: std::sync::Mutex::default(),
        })
    }

    pub(super) fn address(&self) -> &ConnectionAddr {
        self.info.addr()
    }

    /// Sends commands, which must be safe to run twice, in one round trip. A refusal is a reply.
    pub(super) async fn exchange(
        &self,
        commands: &Pipeline,
        limit: Duration,
    ) -> Result<Vec<Value>, TierError> {
        let replies = if commands.cmd_iter().any(|command| size(command) > LARGE) {
            self.exchange_apart(commands, limit).await
        } else {
            self.exchange_shared(commands, limit).await
        };
        let replies = replies.map_err(|error| self.error(&error))?;
        if replies.iter().any(is_from_replica) {
            Box::pin(self.leave()).await;
        }
        match replies.first() {
            Some(Value::ServerError(refusal)) if refusal.code() == "NOAUTH" => {
                // A new connection may find the password gone, or come with one.
                *self.shared.lock().await = None;
                Err(self.error(&refusal.clone().into()))
            }
            _ => Ok(replies),
        }
    }

    /// Has the next call find the address anew.
    async fn leave(&self) {
        *self.shared.lock().await = None;
        self.give_up_tracker().await;
    }

    async fn give_up_tracker(&self) {
        let tracker = self.tracker.lock().await.upgrade();
        tracker.inspect(|tracker| tracker.give_up());
    }

    /// [`exchange`](Self::exchange) on the calling thread, which it blocks, if that goes well.
    pub(super) fn exchange_here(&self, commands: &Pipeline) -> Option<Vec<Value>> {
        let info = || self.speaking(ProtocolVersion::RESP2);
        self.shortcut.exchange(info, commands)
    }

    /// Runs one command, whose refusal is an error.
    pub(in crate::redis) async fn query<T: FromRedisValue>(
        &self,
        command: Cmd,
        limit: Duration,
    ) -> Result<T, TierError> {
        let reply = self.exchange(&alone(command), limit).await?.pop();
        let reply = self.check(reply.unwrap_or_default())?;
        redis::from_redis_value(reply).map_err(|error| self.error(&error.into()))
    }

    /// `None` if the server answers, but keeps `INFO` to itself.
    pub(super) async fn info(&self, limit: Duration) -> Result<Option<Info>, TierError> {
        let hidden = self.hides_info.load(Relaxed);
        let command = cmd(if hidden { "HELLO" } else { "INFO" });
        let reply = self.exchange(&alone(command), limit).await?.pop();
        match self.check(reply.unwrap_or_default()) {
            Ok(Value::BulkString(text)) => {
                let info = Info::parse(&text);
                let last = lock(&self.run_id).replace(info.run_id.clone());
                if info.is_replica {
                    self.leave().await;
                } else if last.is_some_and(|last| last != info.run_id) {
                    self.give_up_tracker().await;
                }
                Ok(Some(info))
            }
            Err(error) if error.kind() == TierErrorKind::Unavailable => Err(error),
            _ => {
                self.hides_info.store(true, Relaxed);
                Ok(None)
            }
        }
    }

    /// Servers close idle connections, and firewalls forget them; that is no outage. So only a failure
    /// on a new connection counts.
    async fn exchange_shared(
        &self,
        commands: &Pipeline,
        limit: Duration,
    ) -> RedisResult<Vec<Value>> {
        let mut may_retry = true;
        loop {
            let find = async {
                let mut shared = self.shared.lock().await;
                if let Some(connection) = &*shared {
                    return Ok(Arc::clone(connection));
                }
                may_retry = false;
                let connection = Box::pin(self.connect()).await?;
                self.shortcut.reset();
                self.openings.fetch_add(1, Relaxed);
                Ok(Arc::clone(shared.insert(Arc::new(connection))))
            };
            let connection = within(limit, find).await?;
            let outcome = connection.exchange(commands, limit).await;
            if outcome.is_ok() {
                return outcome;
            }
            // Whoever holds the lock is replacing the connection already.
            if let Ok(mut shared) = self.shared.try_lock() {
                shared.take_if(|current| Arc::ptr_eq(current, &connection));
            }
            if !std::mem::take(&mut may_retry) {
                return outcome;
            }
        }
    }

    /// Sends each large command by itself, and the others as usual, in their order.
    async fn exchange_apart(
        &self,
        commands: &Pipeline,
        limit: Duration,
    ) -> RedisResult<Vec<Value>> {
        let (mut replies, commands) = (Vec::new(), Vec::from_iter(commands.cmd_iter()));
        for run in commands.chunk_by(|one, next| size(one).max(size(next)) <= LARGE) {
            let mut part = Pipeline::new();
            for command in run {
                part.add_command((*command).clone());
            }
            replies.extend(match size(run[0]) {
                ..=LARGE => self.exchange_shared(&part, limit).await?,
                size => Box::pin(self.exchange_large(&part, size, limit)).await?,
            });
        }
        Ok(replies)
    }

    async fn exchange_large(
        &self,
        command: &Pipeline,
        size: usize,
        limit: Duration,
    ) -> RedisResult<Vec<Value>> {
        let long = limit.saturating_mul(1 + (size / BYTES_PER_LIMIT) as u32);
        // Waits for as long as the server lives.
        let mut turn = std::pin::pin!(self.large.lock());
        let mut large = loop {
            match tokio::time::timeout(limit, &mut turn).await {
                Ok(large) => break large,
                Err(_) => drop(self.exchange_shared(&alone(cmd("HELLO")), limit).await?),
            }
        };
        loop {
            let openings = self.openings.load(Relaxed);
            let (is_new, connection) = match large.take() {
                Some((connection, opened)) if opened == openings => (false, connection),
                _ => (true, within(limit, self.connect()).await?),
            };
            match connection.exchange(command, long).await {
                Ok(replies) => {
                    let is_refused = matches!(replies.first(), Some(Value::ServerError(_)));
                    *large = (!is_refused).then_some((connection, openings));
                    return Ok(replies);
                }
                Err(_) if !is_new => {}
                Err(error) if error.is_timeout() => return Err(error),
                Err(_) => break,
            }
        }
        // It was the command, and no outage, if the server still answers.
        self.exchange_shared(&alone(cmd("HELLO")), limit).await?;
        let refusal = format!(
            "-ERR the server hung up on a command of {size} bytes; store a smaller value, or raise \
             proto-max-bulk-len and client-query-buffer-limit\r\n"
        );
        Ok(vec![redis::parse_redis_value(refusal.as_bytes())?])
    }

    async fn connect(&self) -> RedisResult<Connection> {
        let open = |info| Connection::open(info, AsyncConnectionConfig::new());
        match open(self.speaking(ProtocolVersion::RESP2)).await {
            Err(error)
                if error.kind() == ErrorKind::AuthenticationFailed
                    && self.password == Password::Offered =>
            {
                let anonymous = RedisConnectionInfo::default();
                open(self.info.clone().set_redis_settings(anonymous)).await
            }
            outcome => outcome,
        }
    }

    fn speaking(&self, protocol: ProtocolVersion) -> ConnectionInfo {
        let settings = self.info.redis_settings().clone().set_protocol(protocol);
        self.info.clone().set_redis_settings(settings)
    }

    /// The connection on which this server tells of changes. It closes when nobody holds it.
    pub(in crate::redis) async fn tracker(
        &self,
        limit: Duration,
    ) -> Result<Arc<Tracker>, TierError> {
        let find = async {
            let mut current = self.tracker.lock().await;
            if let Some(tracker) = current.upgrade().filter(|tracker| tracker.is_usable()) {
                return Ok(tracker);
            }
            let tracker = Arc::new(Tracker::open(self.speaking(ProtocolVersion::RESP3)).await?);
            *current = Arc::downgrade(&tracker);
            Ok(tracker)
        };
        let found = within(limit, find).await;
        found.map_err(|error| self.error(&error))
    }

    /// Makes an error of a refusal.
    pub(super) fn check(&self, reply: Value) -> Result<Value, TierError> {
        match reply {
            Value::ServerError(refusal) => Err(self.error(&refusal.into())),
            reply => Ok(reply),
        }
    }

    pub(in crate::redis) fn error(&self, error: &RedisError) -> TierError {
        self.describe(kind_of(error), &error.to_string())
    }

    pub(in crate::redis) fn describe(&self, kind: TierErrorKind, detail: &str) -> TierError {
        // The quotation of arguments may be cut short, so it goes whole.
        let detail = detail
            .split(", with args beginning")
            .next()
            .unwrap_or_default();
        let detail = match self.info.redis_settings().password() {
            Some(password) if !password.is_empty() => detail.replace(password, "***"),
            _ => detail.to_owned(),
        };
        TierError::new(kind, format_args!("Redis at {}: {detail}", self.address()))
    }
}

fn alone(command: Cmd) -> Pipeline {
    let mut pipeline = Pipeline::with_capacity(1);
    pipeline.add_command(command);
    pipeline
}

fn size(command: &Cmd) -> usize {
    let size = |arg| match arg {
        Arg::Simple(bytes) => <[u8]>::len(bytes),
        _ => 0,
    };
    command.args_iter().map(size).sum()
}
