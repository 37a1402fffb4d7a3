//! Watching for other nodes' writes, by push or by polling. Any error ends a watch, and counts as a gap.

use std::time::{Duration, Instant};

use redis::{Connection, ProtocolVersion, PushKind, RedisResult, Value, cmd};

use super::commands::{Node, STEP};
use super::format::{self, Stamp};
use super::options::Invalidation;
use crate::{TierContext, TierError, TierErrorKind, TierRole};

/// Redis ends a blocking command on a timer of its own, by default up to 100 ms late.
const TIMER_SLACK: Duration = Duration::from_millis(200);

pub(super) enum Watch {
    Push(Connection),
    Poll(Poller),
    /// There are no local copies to keep right.
    Nothing,
}

impl Watch {
    /// Starts to watch. Every change after this returns will be seen.
    pub(super) fn start(node: &Node) -> Result<Self, TierError> {
        let server = &node.link.server;
        match (node.settings.role, node.settings.invalidation) {
            (TierRole::Remote, _) => Ok(Self::Nothing),
            (_, Invalidation::Push) => track(node).map(Self::Push).map_err(|error| {
                let error = server.error(&error);
                if error.kind() != TierErrorKind::Rejected {
                    return error;
                }
                let mend = "allow HELLO, CLIENT TRACKING and BLPOP, or use Invalidation::Poll";
                TierError::new(error.kind(), format_args!("{error}; {mend}"))
            }),
            (_, Invalidation::Poll(interval)) => Poller::start(node, interval)
                .map(Self::Poll)
                .map_err(|error| server.error(&error)),
        }
    }

    /// Passes changes to `context` for about `span`.
    pub(super) fn run(
        &mut self,
        node: &Node,
        context: &TierContext,
        span: Duration,
    ) -> Result<(), TierError> {
        let outcome = match self {
            Self::Push(connection) => listen(node, connection, context, span),
            Self::Poll(poller) => poller.run(node, context, span),
            Self::Nothing => {
                node.link.pause_while_up(span);
                Ok(())
            }
        };
        outcome.map_err(|error| node.link.server.error(&error))
    }
}

fn track(node: &Node) -> RedisResult<Connection> {
    let mut connection = node.link.server.connect(ProtocolVersion::RESP3)?;
    // A refusal of the heartbeat should fail the build, and not end each watch as it starts. An
    // invalid timeout is refused after the permission check, and without waiting.
    match cmd("BLPOP")
        .arg(&node.keys.idle)
        .arg(-1)
        .exec(&mut connection)
    {
        Err(error) if !error.to_string().contains("timeout is negative") => return Err(error),
        _ => {}
    }
    let mut tracking = cmd("CLIENT");
    tracking.arg("TRACKING").arg("ON").arg("BCAST");
    tracking
        .arg("PREFIX")
        .arg(&node.keys.entries)
        .arg("PREFIX")
        .arg(&node.keys.cleared);
    tracking.exec(&mut connection)?;
    Ok(connection)
}

/// Blocks on a list that never fills. Pushes arrive meanwhile, and the empty reply is the heartbeat,
/// so a read that times out always means trouble.
fn listen(
    node: &Node,
    connection: &mut Connection,
    context: &TierContext,
    span: Duration,
) -> RedisResult<()> {
    connection.set_read_timeout(Some(span + TIMER_SLACK + node.settings.timeout))?;
    let heartbeat = cmd("BLPOP")
        .arg(&node.keys.idle)
        .arg(span.as_secs_f64())
        .get_packed_command();
    connection.send_packed_command(&heartbeat)?;
    loop {
        match connection.recv_response()? {
            Value::Push {
                kind: PushKind::Invalidate,
                data,
            } => match data.first() {
                Some(Value::Array(changed)) => pass_on(node, context, changed),
                // The database was flushed.
                _ => context.invalidate_all(),
            },
            Value::Push { .. } => {}
            reply => return reply.extract_error().map(drop),
        }
    }
}

/// A push does not say who wrote, and merges writes. So where this node has written, the stamp that
/// Redis now holds decides; any later write brings another push.
fn pass_on(node: &Node, context: &TierContext, changed: &[Value]) {
    let mut written = Vec::new();
    for name in changed {
        let Value::BulkString(name) = name else {
            continue;
        };
        match name.strip_prefix(node.keys.entries.as_bytes()) {
            Some(key) => match node.echoes.take(key) {
                Some(stamp) => written.push((key, stamp)),
                None => context.invalidate(key),
            },
            None => context.invalidate_all(),
        }
    }
    for written in written.chunks(STEP) {
        let mut packed = Vec::new();
        for (key, _) in written {
            let mut header = cmd("GETRANGE");
            header
                .arg(node.keys.entry(key))
                .arg(0)
                .arg(format::HEADER - 1);
            header.write_packed_command(&mut packed);
        }
        let mut headers = node
            .link
            .call(&packed, written.len())
            .unwrap_or_default()
            .into_iter();
        for (key, stamp) in written {
            match headers.next() {
                Some(Value::BulkString(header)) if format::stamp(&header) == Some(*stamp) => {}
                _ => context.invalidate(key),
            }
        }
    }
}

pub(super) struct Poller {
    connection: Connection,
    interval: Duration,
    /// The last version that was read. Its id alone could recur, in a log that is made again.
    seen: Version,
    polled: Instant,
}

/// The id of a version, with its key and stamp.
type Version = (String, (Vec<u8>, Vec<u8>));

impl Poller {
    fn start(node: &Node, interval: Duration) -> RedisResult<Self> {
        let mut connection = node.link.server.connect(ProtocolVersion::RESP2)?;
        Ok(Self {
            seen: mark_log(node, &mut connection, interval)?,
            connection,
            interval,
            polled: Instant::now(),
        })
    }

    fn run(&mut self, node: &Node, context: &TierContext, span: Duration) -> RedisResult<()> {
        node.link.pause_while_up(
            self.interval
                .saturating_sub(self.polled.elapsed())
                .min(span),
        );
        if self.polled.elapsed() < self.interval {
            return Ok(());
        }
        let mut renewal = cmd("PEXPIRE");
        renewal
            .arg(&node.keys.log)
            .arg(log_millis(self.interval))
            .exec(&mut self.connection)?;
        let started = Instant::now();
        let mut range = cmd("XRANGE");
        range
            .arg(&node.keys.log)
            .arg(&self.seen.0)
            .arg("+")
            .arg("COUNT")
            .arg(STEP);
        let versions: Vec<Version> = range.query(&mut self.connection)?;
        // While there is more to read, the next poll stays due.
        if versions.len() < STEP {
            self.polled = started;
        }
        let mut versions = versions.into_iter();
        if versions.next().as_ref() != Some(&self.seen) {
            // The log was trimmed past this node, or cleared, or lost.
            self.seen = mark_log(node, &mut self.connection, self.interval)?;
            context.invalidate_all();
            return Ok(());
        }
        for version in versions {
            let (_, (key, stamp)) = &version;
            let is_echo = || {
                let own = node.echoes.take(key);
                own.is_some() && own == Stamp::from_bytes(stamp)
            };
            if !key.is_empty() && !is_echo() {
                context.invalidate(key);
            }
            self.seen = version;
        }
        Ok(())
    }
}

/// Creates the log if need be, and adds a version with no key to its end.
fn mark_log(node: &Node, connection: &mut Connection, interval: Duration) -> RedisResult<Version> {
    // A script that has begun with a `PEXPIRE` is let through when Redis is out of memory.
    const MARK: &str = "redis.call('PEXPIRE', KEYS[1], ARGV[1])
        local id = redis.call('XADD', KEYS[1], '*', '', ARGV[2])
        redis.call('PEXPIRE', KEYS[1], ARGV[1])
        return id";
    let stamp = Stamp::new().to_bytes().to_vec();
    let mut mark = cmd("EVAL");
    mark.arg(MARK)
        .arg(1)
        .arg(&node.keys.log)
        .arg(log_millis(interval))
        .arg(&stamp);
    Ok((mark.query(connection)?, (Vec::new(), stamp)))
}

/// The log goes, and writers stop adding to it, this long after the last poll.
fn log_millis(interval: Duration) -> u64 {
    format::millis(Some(Duration::from_secs(600) + 3 * interval))
}
