//! One call's options, and how it waits for others.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use crate::engine::{Flight, StoredKey, Tally, Value};
use crate::expiry::Terms;
use crate::flight::{Failure, Line, LookAgain, Outcome, Owner, Waiter, Work};
use crate::tasks::{Boxed, Mode, sleep};
use crate::ticker::Instant;

/// How long one call may still wait, over all its keys and attempts.
#[derive(Clone, Copy, Debug)]
pub struct Patience {
    limit: Option<(Duration, Instant)>,
    covers_leases: bool,
}

impl Patience {
    /// Starts now. `None` is no limit.
    #[inline]
    pub fn new(limit: Option<Duration>) -> Self {
        Self {
            limit: limit.map(|limit| (limit, Instant::now())),
            covers_leases: true,
        }
    }

    /// One for flights alone. The tier has a limit of its own on the wait for another node's lease.
    pub fn for_flights(limit: Duration) -> Self {
        let covers_leases = false;
        Self {
            covers_leases,
            ..Self::new(Some(limit))
        }
    }

    /// What is left of it.
    pub fn left(&self) -> Option<Duration> {
        self.limit
            .map(|(limit, start)| limit.saturating_sub(start.elapsed()))
    }
}

/// Who reloads a value that is due.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnDue {
    /// The cache's loader, if it has one.
    Serve,
    /// This caller, unless another is at it.
    Reload,
}

/// What a call gets when its load fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnError {
    /// The error.
    Fail,
    /// An expired value, if one has been kept.
    ServeStale,
}

/// How many attempts at a load a call sits through, its own included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Attempts {
    /// As many as it takes.
    Any,
    /// After one that gave nothing, it leads or gives up.
    Two,
}

/// Why a call has stopped waiting for another's load.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Busy {
    /// Its patience has run out.
    TimedOut,
    /// That load is waiting for this call.
    Deadlock,
    /// It has used up its [`Attempts`].
    GaveUp,
}

/// How a wait for a flight ended, for one call.
#[derive(Debug)]
pub enum Waited<V> {
    /// With this value.
    Value(V),
    /// With a failure that the call adopts.
    Failed(Failure),
    /// It has not ended.
    Busy(Busy),
    /// With nothing for this call: look again.
    Again,
}

/// Ends a flight that failed, whose leader took this expired value instead.
pub(super) struct StandIn<V>(pub(super) V);

/// The options and the progress of one call.
#[allow(missing_docs)]
pub struct Call {
    pub mode: Mode,
    /// Who leads the flights that this call starts.
    pub owner: Owner,
    /// The limits of a value that it stores.
    pub terms: Terms,
    pub due: OnDue,
    pub stale: OnError,
    pub patience: Patience,
    pub attempts: Attempts,
    /// Whether another's failure will do for its own.
    pub adopts: fn(&Failure) -> bool,
    /// The timer for its patience, in async code.
    pub sleep: fn(Duration) -> Boxed<'static, ()>,
    /// `None` until its miss has been counted.
    pub tally: Option<Tally>,
    pub(super) has_shared_load: bool,
    has_seen_failure: bool,
    /// Those whom it was woken ahead of, to take over a flight.
    pub(crate) line: Line,
}

impl Call {
    /// Has those whom it was woken ahead of wait for a flight that it leads.
    #[inline]
    pub(super) fn bring_line_to<K: StoredKey, V: Value>(&mut self, flight: &Flight<'_, K, V>) {
        if !self.line.is_empty() {
            flight.waiter().bring(&mut self.line);
        }
    }

    /// A call with no options, which waits for as long as it takes.
    #[inline]
    pub fn new(mode: Mode) -> Self {
        Self {
            mode,
            owner: match mode {
                Mode::Blocking => Owner::thread(),
                Mode::Async => Owner::task(),
            },
            terms: Terms::default(),
            due: OnDue::Serve,
            stale: OnError::Fail,
            patience: Patience::new(None),
            attempts: Attempts::Any,
            adopts: |_| false,
            sleep: |delay| Box::pin(sleep(delay)),
            tally: None,
            has_shared_load: false,
            has_seen_failure: false,
            line: Line::default(),
        }
    }

    /// Waits for another's flight, within this call's limits, ready to take over from it.
    pub async fn wait<V: Value>(&mut self, mut waiter: Waiter<V>) -> Waited<V> {
        if self.attempts == Attempts::Two && self.has_seen_failure {
            return Waited::Busy(Busy::GaveUp);
        }
        if self.attempts == Attempts::Any {
            waiter.may_queue();
        }
        self.wait_for_end(waiter).await
    }

    /// Waits for just this flight to end.
    pub async fn wait_for_end<V: Value>(&mut self, mut waiter: Waiter<V>) -> Waited<V> {
        waiter.bring(&mut self.line);
        let is_attempt = waiter.work() == Work::Loading;
        let outcome = match self.mode {
            Mode::Blocking => waiter.wait(self.patience.left()),
            Mode::Async => {
                let outcome = self.await_in_time(&mut waiter).await;
                self.line.append(waiter.take_line());
                outcome
            }
        };
        match outcome {
            Outcome::Value(value) => {
                self.has_shared_load = true;
                return Waited::Value(value);
            }
            Outcome::TimedOut => return Waited::Busy(Busy::TimedOut),
            Outcome::Deadlock => return Waited::Busy(Busy::Deadlock),
            Outcome::Failed(failure) if (self.adopts)(&failure) => return Waited::Failed(failure),
            Outcome::Failed(failure) => match failure.downcast_ref::<StandIn<V>>() {
                Some(StandIn(value)) if self.stale == OnError::ServeStale => {
                    return Waited::Value(value.clone());
                }
                _ => self.has_seen_failure |= !failure.is::<LookAgain>(),
            },
            Outcome::Retry => self.has_seen_failure |= is_attempt,
        }
        Waited::Again
    }

    async fn await_in_time<V: Value>(&self, waiter: &mut Waiter<V>) -> Outcome<V> {
        struct Timer(Option<Boxed<'static, ()>>);
        let (left, mut timer) = (self.patience.left(), Timer(None));
        poll_fn(
            |context| match (Pin::new(&mut *waiter).poll(context), left) {
                (Poll::Pending, Some(Duration::ZERO)) => Poll::Ready(Outcome::TimedOut),
                (Poll::Pending, Some(left)) => {
                    let timer = timer.0.get_or_insert_with(|| (self.sleep)(left));
                    timer.as_mut().poll(context).map(|()| Outcome::TimedOut)
                }
                (poll, _) => poll,
            },
        )
        .await
    }

    /// Lets time pass before the tier is asked again. It fails once the call's patience has run out.
    pub(super) async fn pause(&self, pause: Duration) -> Result<(), Busy> {
        let pause = match self.patience.left().filter(|_| self.patience.covers_leases) {
            Some(Duration::ZERO) => return Err(Busy::TimedOut),
            left => left.map_or(pause, |left| left.min(pause)),
        };
        match self.mode {
            Mode::Blocking => std::thread::sleep(pause),
            Mode::Async => sleep(pause).await,
        }
        Ok(())
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut call = f.debug_struct("Call");
        call.field("mode", &self.mode).finish_non_exhaustive()
    }
}
