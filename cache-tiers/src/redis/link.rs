//! Whether Redis is up, the pool of connections to it, and the invalidations that it is owed.
//!
//! The first call to find Redis away takes the link down; later calls fail at once. Only the supervisor
//! brings it up, and only when nothing is owed, so a value that a failed write should have replaced is
//! not read back after an outage. Writes go through while it pays: refusing them would add to the debt,
//! and a busy node would never be free of it.

use std::collections::HashSet;
use std::mem;
use std::sync::{Condvar, Mutex};
use std::time::Duration;

use redis::{Connection, ProtocolVersion, Value};

use super::connection::{Server, exchange};
use crate::locks::{lock, wait_at_most};
use crate::{TierError, TierErrorKind};

const MOST_IDLE_CONNECTIONS: usize = 64;
/// Beyond this many keys, the whole cache is owed a `clear`.
const MOST_OWED_KEYS: usize = 100_000;

/// What failed writes have left out of date in Redis.
#[derive(Debug)]
pub(super) enum Owed {
    Keys(HashSet<Vec<u8>>),
    Everything,
}

impl Owed {
    pub(super) fn key(key: &[u8]) -> Self {
        Self::Keys(HashSet::from([key.to_vec()]))
    }

    fn merge(self, other: Self) -> Self {
        match (self, other) {
            (Self::Keys(mut keys), Self::Keys(more)) => {
                keys.extend(more);
                if keys.len() > MOST_OWED_KEYS {
                    Self::Everything
                } else {
                    Self::Keys(keys)
                }
            }
            _ => Self::Everything,
        }
    }
}

struct State {
    /// Why calls fail at once, if they do.
    down: Option<TierError>,
    closed: bool,
    /// Counts the times that the link came up, so that a late failure cannot take a new link down.
    session: u64,
    refused_calls: u64,
    idle: Vec<Connection>,
    owed: Option<Owed>,
    /// Whether the supervisor has taken a debt that it may yet put back.
    paying: bool,
}

impl State {
    fn takes_writes(&self) -> bool {
        self.down.is_none() || (self.paying && !self.closed)
    }

    fn owe(&mut self, debt: Owed) {
        self.owed = Some(match self.owed.take() {
            Some(earlier) => earlier.merge(debt),
            None => debt,
        });
    }
}

pub(super) struct Link {
    pub(super) server: Server,
    state: Mutex<State>,
    changed: Condvar,
}

impl Link {
    pub(super) fn new(server: Server) -> Self {
        let state = State {
            down: Some(server.describe(TierErrorKind::Unavailable, "not connected yet")),
            closed: false,
            session: 0,
            refused_calls: 0,
            idle: Vec::new(),
            owed: None,
            paying: false,
        };
        Self {
            server,
            state: Mutex::new(state),
            changed: Condvar::new(),
        }
    }

    /// Sends packed commands, which must be safe to run twice, and reads `count` replies. Every error
    /// of an open link is `Unavailable`.
    pub(super) fn call(&self, packed: &[u8], count: usize) -> Result<Vec<Value>, TierError> {
        self.send(None, packed, count)
    }

    /// As `call`, for a write whose failure leaves a `debt`. The link stays down until that is paid.
    pub(super) fn write(
        &self,
        debt: impl Fn() -> Owed,
        packed: &[u8],
        count: usize,
    ) -> Result<Vec<Value>, TierError> {
        self.send(Some(&debt), packed, count)
    }

    fn send(
        &self,
        debt: Option<&dyn Fn() -> Owed>,
        packed: &[u8],
        count: usize,
    ) -> Result<Vec<Value>, TierError> {
        let (session, pooled) = {
            let mut state = lock(&self.state);
            if let Some(why) = state.down.clone()
                && !(debt.is_some() && state.takes_writes())
            {
                state.refused_calls += 1;
                if let Some(debt) = debt {
                    state.owe(debt());
                }
                return Err(why);
            }
            (state.session, state.idle.pop())
        };
        let outcome = self.exchange_or_reconnect(pooled, packed, count);
        let mut state = lock(&self.state);
        let current = state.session == session && state.takes_writes();
        match outcome {
            Ok((connection, replies)) => {
                if current && state.idle.len() < MOST_IDLE_CONNECTIONS {
                    state.idle.push(connection);
                }
                Ok(replies)
            }
            Err(error) => {
                if let Some(debt) = debt {
                    state.owe(debt());
                }
                if current || debt.is_some() {
                    self.take_down(&mut state, &error);
                }
                Err(outage(&error))
            }
        }
    }

    fn exchange_or_reconnect(
        &self,
        pooled: Option<Connection>,
        packed: &[u8],
        count: usize,
    ) -> Result<(Connection, Vec<Value>), TierError> {
        let run = |mut connection| Ok((exchange(&mut connection, packed, count)?, connection));
        let fresh = || self.server.connect(ProtocolVersion::RESP2).and_then(run);
        let outcome = match pooled.map(run) {
            // Servers and firewalls close idle connections; that is no outage.
            Some(Err(error)) if !error.is_timeout() => fresh(),
            Some(outcome) => outcome,
            None => fresh(),
        };
        let (replies, connection) = outcome.map_err(|error| self.server.error(&error))?;
        let away = replies
            .iter()
            .filter_map(|reply| self.refusal(reply))
            .find(|error| error.kind() == TierErrorKind::Unavailable);
        away.map_or(Ok((connection, replies)), Err)
    }

    /// The error that `reply` is, if it is one.
    pub(super) fn refusal(&self, reply: &Value) -> Option<TierError> {
        let Value::ServerError(error) = reply else {
            return None;
        };
        Some(self.server.error(&error.clone().into()))
    }

    fn take_down(&self, state: &mut State, why: &TierError) {
        if state.closed {
            return;
        }
        if state.down.is_none() {
            log::warn!("serving from memory and the loader until it is back: {why}");
        }
        state.down = Some(outage(why));
        state.idle.clear();
        self.changed.notify_all();
    }

    pub(super) fn fail(&self, why: &TierError) {
        self.take_down(&mut lock(&self.state), why);
    }

    /// Takes back a debt that could not be paid.
    pub(super) fn put_back(&self, debt: Owed) {
        let mut state = lock(&self.state);
        state.owe(debt);
        state.paying = false;
    }

    /// Brings the link up, unless there is a debt: then the caller must pay it or put it back.
    pub(super) fn raise_or_take_debt(&self) -> Option<Owed> {
        let mut state = lock(&self.state);
        let debt = state.owed.take();
        state.paying = debt.is_some();
        if debt.is_none() && !state.closed {
            state.down = None;
            state.session += 1;
        }
        debt
    }

    pub(super) fn check_nothing_owed(&self) -> Result<(), TierError> {
        let state = lock(&self.state);
        if state.owed.is_none() && !state.paying {
            return Ok(());
        }
        let detail = "some writes did not arrive, so it may hold values that are out of date";
        Err(self.server.describe(TierErrorKind::Unavailable, detail))
    }

    /// The number of calls that failed at once since this was last asked.
    pub(super) fn take_refused_calls(&self) -> u64 {
        mem::take(&mut lock(&self.state).refused_calls)
    }

    pub(super) fn is_up(&self) -> bool {
        lock(&self.state).down.is_none()
    }

    pub(super) fn is_closed(&self) -> bool {
        lock(&self.state).closed
    }

    pub(super) fn close(&self) {
        let mut state = lock(&self.state);
        state.closed = true;
        state.down = Some(TierError::closed());
        state.idle.clear();
        self.changed.notify_all();
    }

    pub(super) fn pause_while_up(&self, pause: Duration) {
        drop(wait_at_most(
            &self.changed,
            lock(&self.state),
            pause,
            |state| state.down.is_none(),
        ));
    }

    pub(super) fn pause_while_open(&self, pause: Duration) {
        drop(wait_at_most(
            &self.changed,
            lock(&self.state),
            pause,
            |state| !state.closed,
        ));
    }
}

/// Whatever keeps a node from connecting, a changed password or too many clients included, is an
/// outage: the writes that it fails must be made up for.
fn outage(why: &TierError) -> TierError {
    TierError::new(TierErrorKind::Unavailable, why)
}
