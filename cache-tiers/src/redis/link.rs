//! Whether Redis is up for one cache, and what it is owed.
//!
//! The first call to find Redis away takes the link down; later calls fail at once. Only the supervisor
//! brings it up, and only when nothing is owed, so a value that a failed write should have replaced is
//! not read back after an outage. Writes go through while it pays: refusing them would add to the debt,
//! and a busy node would never be free of it.

use std::mem;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use redis::{FromRedisValue, Value};
use tokio::sync::Notify;

use super::debt::{Debt, Departure, Journal};
use super::net::{Answers, Deployment, Marks, Request, Survey, Topology};
use super::runtime::Runtime;
use super::settings::Settings;
use crate::locks::lock;
use crate::{TierError, TierErrorKind};

/// The most keys in one pipeline, which keeps each within the timeout. A larger batch goes as several,
/// all at once.
pub(super) const STEP: usize = 256;

pub(super) type Outcome<T> = Result<T, TierError>;

/// Why requests are sent, which decides what their failure means.
#[derive(Clone)]
pub(super) enum Purpose {
    /// Nothing is out of date if it fails.
    Read,
    /// If it fails, the link stays down until the debt is paid. Only an outage leaves one: a command
    /// that is forbidden would be forbidden again, and the link would never come up.
    Write(Arc<Debt>),
    /// The supervisor's work while the link is down, and the debt that it pays, if any.
    Repair(Option<Arc<Debt>>),
}

impl Purpose {
    pub(super) fn write<'a>(keys: impl IntoIterator<Item = &'a [u8]>) -> Self {
        Self::Write(Arc::new(Debt::of(keys)))
    }
}

struct State {
    /// `None` once the link is closed.
    deployment: Option<Arc<Deployment>>,
    /// Why calls fail at once, if they do.
    down: Option<TierError>,
    /// Counts the times that the link came up, so that a late failure cannot take a new link down.
    session: u64,
    refused_calls: u64,
    owed: Option<Debt>,
    /// Whether the supervisor has taken a debt that it may yet put back.
    paying: bool,
    marks: Marks,
    journal: Journal,
}

pub(super) struct Link {
    pub(super) runtime: &'static Runtime,
    timeout: Duration,
    is_single: bool,
    unpaid: TierError,
    state: Mutex<State>,
    went_down: Notify,
}

impl Link {
    pub(super) fn new(settings: &Settings) -> Outcome<Arc<Self>> {
        let deployment = Deployment::at(&settings.location)?;
        let unavailable = |detail| deployment.describe(TierErrorKind::Unavailable, detail);
        let unpaid =
            unavailable("some writes did not arrive, so it may hold values that are out of date");
        let state = State {
            down: Some(unavailable("not connected yet")),
            deployment: Some(deployment),
            session: 0,
            refused_calls: 0,
            owed: None,
            paying: false,
            marks: Marks::Unwanted,
            journal: Journal::default(),
        };
        Ok(Arc::new(Self {
            runtime: Runtime::get()?,
            timeout: settings.timeout,
            is_single: settings.location.topology == Topology::Single,
            unpaid,
            state: Mutex::new(state),
            went_down: Notify::new(),
        }))
    }

    /// Sends requests, which must be safe to run twice, and gives a reply or a refusal for each. Except
    /// in a repair, an open link fails whole only with `Unavailable`.
    pub(super) async fn send(
        self: &Arc<Self>,
        purpose: &Purpose,
        requests: Vec<Request>,
    ) -> Outcome<Vec<Outcome<Value>>> {
        if requests.is_empty() {
            return Ok(Vec::new());
        }
        let (deployment, session, marks) = self.admit(purpose)?;
        let (link, purpose) = (Arc::clone(self), purpose.clone());
        let exchange = async move {
            let answers = deployment.send(requests, marks, link.timeout).await;
            link.conclude(&purpose, session, answers)
        };
        self.runtime.run(exchange).await
    }

    /// Sends reads of one slot from the calling thread, which it blocks. Without an answer, `send` them.
    pub(super) fn send_here(&self, requests: Vec<Request>) -> Option<Vec<Outcome<Value>>> {
        let (deployment, ..) = self.admit(&Purpose::Read).ok()?;
        let replies = deployment.send_here(requests)?;
        Some(replies.into_iter().map(Ok).collect())
    }

    /// As `send`, where any refusal fails the whole.
    pub(super) async fn query_all<T: FromRedisValue>(
        self: &Arc<Self>,
        purpose: &Purpose,
        requests: impl IntoIterator<Item = Request>,
    ) -> Outcome<Vec<T>> {
        let requests = requests.into_iter().collect();
        let replies = self.send(purpose, requests).await?;
        replies.into_iter().map(parse).collect()
    }

    pub(super) async fn query<T: FromRedisValue>(
        self: &Arc<Self>,
        purpose: &Purpose,
        request: Request,
    ) -> Outcome<T> {
        let reply = self.send(purpose, vec![request]).await?.pop();
        parse(reply.unwrap_or(Ok(Value::Nil)))
    }

    fn admit(&self, purpose: &Purpose) -> Outcome<(Arc<Deployment>, u64, Marks)> {
        let mut state = lock(&self.state);
        let (is_let_through, marks) = match purpose {
            Purpose::Read => (false, Marks::Unwanted),
            Purpose::Write(_) => (state.paying, state.marks),
            Purpose::Repair(None) => (true, Marks::Unwanted),
            Purpose::Repair(Some(_)) => (true, state.marks),
        };
        match (&state.deployment, &state.down) {
            (Some(deployment), down) if down.is_none() || is_let_through => {
                Ok((Arc::clone(deployment), state.session, marks))
            }
            (_, down) => {
                let why = down.clone().unwrap_or_else(TierError::closed);
                state.refused_calls += 1;
                if let Purpose::Write(debt) = purpose {
                    Debt::clone(debt).add_to(&mut state.owed);
                }
                Err(why)
            }
        }
    }

    fn conclude(
        &self,
        purpose: &Purpose,
        session: u64,
        answers: Outcome<Answers>,
    ) -> Outcome<Vec<Outcome<Value>>> {
        let answers = answers.and_then(|answers| {
            let mut refusals = answers.replies.iter().filter_map(|r| r.as_ref().err());
            match refusals.find(|refusal| refusal.kind() == TierErrorKind::Unavailable) {
                Some(moving) if !matches!(purpose, Purpose::Read) => Err(moving.clone()),
                _ => Ok(answers),
            }
        });
        match (answers, purpose) {
            (Ok(answers), Purpose::Write(debt) | Purpose::Repair(Some(debt))) => {
                for mark in answers.marks {
                    lock(&self.state).journal.note(mark, debt);
                }
                Ok(answers.replies)
            }
            (Ok(answers), _) => Ok(answers.replies),
            (Err(error), Purpose::Repair(_)) => Err(error),
            (Err(error), _) => {
                let mut state = lock(&self.state);
                if let Purpose::Write(debt) = purpose {
                    Debt::clone(debt).add_to(&mut state.owed);
                }
                if state.session == session || matches!(purpose, Purpose::Write(_)) {
                    self.take_down(&mut state, &error);
                }
                Err(outage(&error))
            }
        }
    }

    /// The primaries, as they were found within `recent`. It says nothing of the link.
    pub(super) async fn survey(&self, recent: Duration) -> Outcome<Arc<Survey>> {
        let deployment = lock(&self.state).deployment.clone();
        let (deployment, limit) = (deployment.ok_or_else(TierError::closed)?, self.timeout);
        let survey = async move { deployment.survey(recent, limit).await };
        self.runtime.run(survey).await
    }

    /// Takes the link down if a failover has lost writes of this node's, and owes them.
    pub(super) fn review(&self, survey: &Survey, departure: Departure) {
        let mut state = lock(&self.state);
        // A replica may join between two surveys, so where one is expected, every write asks.
        let may_fail_over = |info: &_| !self.is_single || Option::is_some(info);
        state.marks = match survey.infos.iter().any(|i| may_fail_over(&i.position)) {
            true => Marks::Wanted,
            false => Marks::Unwanted,
        };
        if let Some(lost) = state.journal.take_lost(survey, departure) {
            lost.add_to(&mut state.owed);
            self.take_down(&mut state, &self.unpaid);
        }
    }

    fn take_down(&self, state: &mut State, why: &TierError) {
        if state.deployment.is_none() {
            return;
        }
        if state.down.is_none() {
            log::warn!("serving from memory and the loader until it is back: {why}");
        }
        state.down = Some(outage(why));
        self.went_down.notify_one();
    }

    pub(super) fn fail(&self, why: &TierError) {
        self.take_down(&mut lock(&self.state), why);
    }

    pub(super) async fn until_down(&self) {
        while self.check_up().is_ok() {
            self.went_down.notified().await;
        }
    }

    /// Takes back a debt that could not be paid.
    pub(super) fn put_back(&self, debt: Debt) {
        let mut state = lock(&self.state);
        debt.add_to(&mut state.owed);
        state.paying = false;
    }

    /// Brings the link up, unless there is a debt: then the caller must pay it or put it back.
    pub(super) fn raise_or_take_debt(&self) -> Option<Debt> {
        let mut state = lock(&self.state);
        let debt = state.owed.take();
        state.paying = debt.is_some();
        if debt.is_none() && state.deployment.is_some() {
            state.down = None;
            state.session += 1;
        }
        debt
    }

    pub(super) fn check_nothing_owed(&self) -> Outcome<()> {
        let state = lock(&self.state);
        if state.owed.is_none() && !state.paying {
            return Ok(());
        }
        Err(self.unpaid.clone())
    }

    /// The number of calls that failed at once since this was last asked.
    pub(super) fn take_refused_calls(&self) -> u64 {
        mem::take(&mut lock(&self.state).refused_calls)
    }

    pub(super) fn check_up(&self) -> Outcome<()> {
        lock(&self.state).down.clone().map_or(Ok(()), Err)
    }

    pub(super) fn close(&self) {
        let mut state = lock(&self.state);
        state.down = Some(TierError::closed());
        state.deployment = None;
    }
}

/// Runs `step` on each `STEP` of `items`, all at once, and gives an outcome for each item.
pub(super) async fn in_steps<'a, I, T, F>(
    items: &'a [I],
    step: impl Fn(&'a [I]) -> F,
) -> Vec<Outcome<T>>
where
    T: Clone,
    F: Future<Output = Outcome<Vec<Outcome<T>>>>,
{
    let for_each = |items: &[I], outcome: Outcome<_>| match outcome {
        Ok(outcomes) => outcomes,
        Err(error) => vec![Err(error); items.len()],
    };
    if items.len() <= STEP {
        return for_each(items, step(items).await);
    }
    let outcomes = join_all(Vec::from_iter(items.chunks(STEP).map(&step))).await;
    let steps = items.chunks(STEP).zip(outcomes);
    steps
        .flat_map(|(items, all)| for_each(items, all))
        .collect()
}

/// The reason for a failure is dropped, since it quotes the reply.
pub(super) fn parse<T: FromRedisValue>(reply: Outcome<Value>) -> Outcome<T> {
    redis::from_redis_value(reply?).map_err(|_| super::format::foreign())
}

/// Whatever keeps a node from connecting, a changed password or too many clients included, is an
/// outage: the writes that it fails must be made up for.
fn outage(why: &TierError) -> TierError {
    TierError::new(TierErrorKind::Unavailable, why)
}
