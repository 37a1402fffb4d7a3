//! A few blocking connections, on which a caller's own thread reads one key.
//!
//! That spares it two switches of thread, which on a fast network take longer than the round trip.
//! It is only a shortcut: whatever goes wrong here, the read is made again in the usual way, which
//! alone judges the server.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use redis::{Client, Connection, ConnectionInfo, ConnectionLike, Pipeline, RedisResult, Value};

use crate::locks::lock;

const MOST_CONNECTIONS: usize = 4;
/// Where a server takes longer than this, there is nothing to gain.
const PATIENCE: Duration = Duration::from_millis(100);
/// How long it stays out of use after a failure.
const PAUSE: Duration = Duration::from_secs(5);
/// A firewall may have forgotten a connection that has been idle for longer.
const LONGEST_IDLE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Shortcut(Mutex<State>);

#[derive(Default)]
struct State {
    /// With the time of each one's last use, the latest last.
    idle: Vec<(Connection, Instant)>,
    in_use: usize,
    failed_at: Option<Instant>,
}

impl Shortcut {
    /// The replies, unless no connection is free, or any is a refusal.
    pub(super) fn exchange(
        &self,
        info: impl FnOnce() -> ConnectionInfo,
        commands: &Pipeline,
        limit: Duration,
    ) -> Option<Vec<Value>> {
        let (mut state, now) = (lock(&self.0), Instant::now());
        if state.in_use == MOST_CONNECTIONS || state.failed_at.is_some_and(|at| now - at < PAUSE) {
            return None;
        }
        state.in_use += 1;
        state.idle.retain(|(_, used)| now - *used < LONGEST_IDLE);
        let idle = state.idle.pop().map(|(connection, _)| connection);
        drop(state);
        let outcome = send(idle, info, commands, limit.min(PATIENCE));
        let mut state = lock(&self.0);
        state.in_use -= 1;
        let Ok((connection, replies)) = outcome else {
            (state.idle, state.failed_at) = (Vec::new(), Some(Instant::now()));
            return None;
        };
        state.idle.push((connection, now));
        let is_refusal = |reply: &Value| matches!(reply, Value::ServerError(_));
        (!replies.iter().any(is_refusal)).then_some(replies)
    }
}

fn send(
    idle: Option<Connection>,
    info: impl FnOnce() -> ConnectionInfo,
    commands: &Pipeline,
    limit: Duration,
) -> RedisResult<(Connection, Vec<Value>)> {
    let connect = || {
        let connection = Client::open(info())?.get_connection_with_timeout(limit)?;
        connection.set_read_timeout(Some(limit))?;
        connection.set_write_timeout(Some(limit))?;
        RedisResult::Ok(connection)
    };
    let mut connection = idle.map_or_else(connect, Ok)?;
    let packed = commands.get_packed_pipeline();
    let replies = connection.req_packed_commands(&packed, 0, commands.len())?;
    Ok((connection, replies))
}
