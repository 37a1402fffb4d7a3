//! From a key to its value, or else to the duty to load it.

use std::cell::Cell;
use std::time::Duration;

use super::{Busy, Call, Lead, OnDue, Path, Purpose, Standing, Step, Stored, Waited, Want};
use crate::Equivalent;
use crate::engine::{Acquired, Aftermath, Hit, Reload, ReloadReason, StoredKey, Tally, Value};
use crate::equivalent::Probe;
use crate::expiry::{Freshness, Terms};
use crate::flight::{Failure, Waiter};
use crate::tasks::Mode;

thread_local! {
    /// How the reader waits whose hit is starting a reload on this thread.
    static READER: Cell<Mode> = const { Cell::new(Mode::Blocking) };
}

impl Mode {
    /// For a cache's reloader: how the reader waits who has called it.
    pub fn of_reader() -> Self {
        READER.replace(Self::Blocking)
    }
}

/// What a look-up that may load has come to.
#[derive(Debug)]
pub enum Reserved<'a, K: StoredKey, V: Value> {
    /// The key's value, from either level or from another's load.
    Found(Hit<V>),
    /// The caller is to load it.
    Vacant(Lead<'a, K, V>),
    /// Another's load has failed, in a way that the call adopts.
    Failed(Failure),
    /// Another is still loading it.
    Busy(Busy),
}

/// What one look at a key's flight has come to.
#[derive(Debug)]
pub enum Joined<'a, K: StoredKey, V: Value> {
    /// The key has a value.
    Found(V),
    /// The caller leads it, and is to [`consult`](Lead::consult) the tier next.
    Leads(Lead<'a, K, V>),
    /// Somebody else is at work on it.
    Waits(Waiter<V>),
}

/// What an attempt to reload has come to.
#[derive(Debug)]
pub enum Reloading<'a, K: StoredKey, V: Value> {
    /// The caller leads it, and is to [`consult`](Lead::consult) the tier next.
    Leads(Lead<'a, K, V>),
    /// A load or reload is running already.
    Running(Waiter<V>),
    /// The key is claimed.
    Claimed(Waiter<V>),
    /// The value is not due.
    Needless,
}

fn fresh<V>(value: V) -> Hit<V> {
    let freshness = Freshness::Fresh;
    Hit { value, freshness }
}

impl<V> Stored<V> {
    pub(super) fn into_hit(self) -> Option<Hit<V>> {
        let freshness = match self.standing {
            Standing::Fresh | Standing::Aging => Freshness::Fresh,
            Standing::Due => Freshness::Due,
            Standing::Stale => return None,
        };
        let value = self.value;
        Some(Hit { value, freshness })
    }
}

impl<K: StoredKey, V: Value> Reserved<'_, K, V> {
    /// `None` if the call is to look again.
    pub(super) fn after(waited: Waited<V>) -> Option<Self> {
        match waited {
            Waited::Value(value) => Some(Self::Found(fresh(value))),
            Waited::Failed(failure) => Some(Self::Failed(failure)),
            Waited::Busy(busy) => Some(Self::Busy(busy)),
            Waited::Again => None,
        }
    }
}

impl<'a, K: StoredKey, V: Value> Path<'a, K, V> {
    /// The whole look-up, after a probe of memory gave `hit`. A lead has been started.
    pub async fn reserve<Q: Equivalent<K> + ?Sized>(
        self,
        key: &Q,
        hit: Option<Hit<V>>,
        call: &mut Call,
    ) -> Reserved<'a, K, V> {
        self.reserve_unless(key, hit, call, &mut |_: &V| false)
            .await
    }

    /// The same, and a value that is `outdated` is reloaded as if it were missing.
    pub(crate) async fn reserve_unless<Q: Equivalent<K> + ?Sized>(
        self,
        key: &Q,
        mut hit: Option<Hit<V>>,
        call: &mut Call,
        outdated: &mut impl FnMut(&V) -> bool,
    ) -> Reserved<'a, K, V> {
        if hit.is_some() {
            call.tally = Some(Tally::uncounted());
        }
        loop {
            let found = match hit.take() {
                Some(hit) => hit,
                None => match self.find(key, call, outdated).await {
                    // Only a tier can hand a load's waiters a value that is older than their call.
                    Reserved::Found(hit) if self.is_tiered() || !call.has_shared_load => hit,
                    other => return self.or_from_tier(other, key, call).await,
                },
            };
            let want = match (found.freshness, call.due) {
                _ if outdated(&found.value) => Want::Accepted,
                (Freshness::Due, OnDue::Reload) => Want::Fresh,
                _ => return Reserved::Found(fresh(self.serve(key, found, call.mode))),
            };
            match (self.begin_reload(key.to_key(), want, call), want) {
                (Reloading::Leads(lead), Want::Fresh) => {
                    return match lead.consult(call, outdated).await {
                        Reserved::Busy(_) => Reserved::Found(found),
                        reserved => reserved.started(),
                    };
                }
                (Reloading::Leads(mut lead), _) => {
                    // Another's reload may have ended since the probe.
                    return match lead.old.take_if(|old| !outdated(old)) {
                        Some(newer) => Reserved::Found(fresh(newer)),
                        None => lead.consult(call, outdated).await.started(),
                    };
                }
                (Reloading::Running(waiter) | Reloading::Claimed(waiter), Want::Accepted) => {
                    if let Some(ended) = Reserved::after(call.wait(waiter).await) {
                        return ended;
                    }
                    // To find the old value by joining would wake the whole line.
                    hit = self.engine.access(&Probe(key));
                }
                _ => return Reserved::Found(found),
            }
        }
    }

    async fn find<Q: Equivalent<K> + ?Sized>(
        self,
        key: &Q,
        call: &mut Call,
        outdated: &mut impl FnMut(&V) -> bool,
    ) -> Reserved<'a, K, V> {
        match self.join(key, None, call).await {
            Reserved::Vacant(lead) => lead.consult(call, outdated).await.started(),
            other => other,
        }
    }

    /// A call that does not wait for another's look-up may still read the tier.
    async fn or_from_tier<Q: Equivalent<K> + ?Sized>(
        self,
        reserved: Reserved<'a, K, V>,
        key: &Q,
        call: &Call,
    ) -> Reserved<'a, K, V> {
        if !matches!(reserved, Reserved::Busy(_)) {
            return reserved;
        }
        let stored = self.read(key, Purpose::Uncounted, call.terms, call.mode);
        (stored.await.and_then(Stored::into_hit)).map_or(reserved, Reserved::Found)
    }

    /// Finds the value in memory, joins its flight, or leads one. It never waits.
    #[inline]
    pub fn try_join<Q: Equivalent<K> + ?Sized>(self, key: &Q, call: &mut Call) -> Joined<'a, K, V> {
        let tally = call.tally.get_or_insert_default();
        match self.engine.acquire_owned(key.to_key(), call.owner, tally).0 {
            Acquired::Hit(hit) => {
                call.line.release();
                Joined::Found(hit.value)
            }
            Acquired::Lead(flight) => Joined::Leads(self.lead(flight, call)),
            Acquired::Wait(waiter) => Joined::Waits(waiter),
        }
    }

    /// Waits, first as `waiter`, until the key has a result or its flight is this caller's, who is
    /// to [`consult`](Lead::consult) the tier next.
    pub async fn join<Q: Equivalent<K> + ?Sized>(
        self,
        key: &Q,
        mut waiter: Option<Waiter<V>>,
        call: &mut Call,
    ) -> Reserved<'a, K, V> {
        // With no copies to keep right, every caller reads for itself, and so reads the latest.
        let reads_first = self.below.is_some_and(|below| !below.0.keeps_copies());
        loop {
            if let Some(waiter) = waiter.take()
                && let Some(ended) = Reserved::after(call.wait(waiter).await)
            {
                return ended;
            }
            if reads_first {
                let purpose = call
                    .tally
                    .as_ref()
                    .map_or(Purpose::LookUp, |_| Purpose::Uncounted);
                call.tally.get_or_insert_with(|| self.engine.count_miss());
                let stored = self.read(key, purpose, call.terms, call.mode).await;
                if let Some(hit) = stored.and_then(Stored::into_hit) {
                    call.line.release();
                    return Reserved::Found(hit);
                }
            }
            match self.try_join(key, call) {
                Joined::Found(value) => return Reserved::Found(fresh(value)),
                Joined::Leads(lead) if reads_first => return Reserved::Vacant(lead.after_miss()),
                Joined::Leads(lead) => return Reserved::Vacant(lead),
                Joined::Waits(next) => waiter = Some(next),
            }
        }
    }

    /// Starts a reload, unless one is running. A key with no value is loaded, unless all that is
    /// wanted is a `Fresh` copy in memory.
    pub fn begin_reload(self, key: K, want: Want, call: &mut Call) -> Reloading<'a, K, V> {
        let has_entry = self.below.is_none_or(|below| below.0.keeps_copies());
        let reason = match want {
            Want::Fresh if has_entry => ReloadReason::Due,
            _ => ReloadReason::Requested,
        };
        match (self.engine).begin_reload(self.as_stored(key), reason, call.owner) {
            Reload::Lead(flight, old) => {
                let mut lead = self.lead(flight, call).wanting(want);
                lead.old = old;
                Reloading::Leads(lead)
            }
            Reload::Running(waiter) => Reloading::Running(waiter),
            Reload::Claimed(waiter) => Reloading::Claimed(waiter),
            Reload::Needless => Reloading::Needless,
        }
    }

    /// The equal key that memory holds, since a tier knows the value by that one's bytes.
    fn as_stored(self, key: K) -> K {
        let stored = self.below.and_then(|_| self.engine.stored_key(&key));
        stored.unwrap_or(key)
    }

    /// The value to return for a hit, after having the cache's loader reload it if that is due.
    #[inline]
    pub fn serve<Q: Equivalent<K> + ?Sized>(self, key: &Q, hit: Hit<V>, mode: Mode) -> V {
        match hit.freshness {
            Freshness::Due => self.serve_due(key, hit, mode),
            Freshness::Fresh | Freshness::Reloading => hit.value,
        }
    }

    #[cold]
    #[inline(never)]
    fn serve_due<Q: Equivalent<K> + ?Sized>(self, key: &Q, hit: Hit<V>, mode: Mode) -> V {
        READER.set(mode);
        let value = self.engine.serve(&Probe(key), hit);
        READER.set(Mode::Blocking);
        value
    }

    /// A key's value in either level, even if it has expired and is kept only as a stand-in.
    pub async fn stale<Q: Equivalent<K> + ?Sized>(self, key: &Q, mode: Mode) -> Option<V> {
        if let Some(value) = self.engine.stale(&Probe(key)) {
            return Some(value);
        }
        let stored = self.read(key, Purpose::Uncounted, Terms::default(), mode);
        Some(stored.await?.value)
    }

    /// A key's value in either level. It counts as no access, and copies nothing to memory.
    pub async fn peek<Q: Equivalent<K> + ?Sized>(self, key: &Q, mode: Mode) -> Option<V> {
        if let Some(value) = self.engine.peek(&Probe(key)) {
            return Some(value);
        }
        self.peek_below(key, mode).await
    }

    pub(super) async fn peek_below<Q: Equivalent<K> + ?Sized>(
        self,
        key: &Q,
        mode: Mode,
    ) -> Option<V> {
        let stored = self.read(key, Purpose::Uncounted, Terms::default(), mode);
        Some(stored.await?.into_hit()?.value)
    }

    async fn read<Q: Equivalent<K> + ?Sized>(
        self,
        key: &Q,
        purpose: Purpose,
        terms: Terms,
        mode: Mode,
    ) -> Option<Stored<V>> {
        let read = self
            .below?
            .shared()
            .read(vec![key.to_key()], purpose, terms, mode);
        read.await.pop()?
    }

    /// Gives the tier what memory has evicted.
    pub async fn spill(self, mode: Mode) {
        if let Some(below) = self.below.filter(|below| below.0.has_spills()) {
            below.shared().spill(mode).await;
        }
    }
}

/// What the tier has said of a lead's key.
pub(super) enum Consulted<'a, K: StoredKey, V: Value> {
    Found(Hit<V>),
    Vacant(Lead<'a, K, V>),
    /// Another process is loading it.
    Elsewhere(Lead<'a, K, V>, Duration),
}

impl<K: StoredKey, V: Value> Reserved<'_, K, V> {
    #[inline]
    fn started(mut self) -> Self {
        if let Self::Vacant(lead) = &mut self {
            lead.start(0);
        }
        self
    }
}

impl<'a, K: StoredKey, V: Value> Lead<'a, K, V> {
    /// The same lead, for a key that the caller has just looked for in the tier.
    pub fn after_miss(mut self) -> Self {
        self.purpose = self.purpose.and(Some(Purpose::LoadAfterMiss));
        self
    }

    /// The tier's step. It ends the lead if the tier has a value that will do, and else takes the
    /// key's lease. A reload in the background does not wait for another node's.
    #[inline]
    pub async fn consult(
        self,
        call: &Call,
        outdated: &mut impl FnMut(&V) -> bool,
    ) -> Reserved<'a, K, V> {
        match self.purpose {
            None => Reserved::Vacant(self),
            Some(_) => Box::pin(self.consult_tier(call, outdated)).await,
        }
    }

    async fn consult_tier(
        mut self,
        call: &Call,
        outdated: &mut impl FnMut(&V) -> bool,
    ) -> Reserved<'a, K, V> {
        loop {
            let asked = Self::ask_tier(vec![self], outdated).await.pop();
            match asked.expect("each lead is answered") {
                Consulted::Found(hit) => return Reserved::Found(hit),
                Consulted::Vacant(lead) => return Reserved::Vacant(lead),
                Consulted::Elsewhere(lead, _) if lead.is_in_background() => {
                    lead.look_again();
                    return Reserved::Busy(Busy::GaveUp);
                }
                Consulted::Elsewhere(lead, pause) => {
                    if let Err(busy) = call.pause(pause).await {
                        return Reserved::Busy(busy);
                    }
                    self = lead;
                }
            }
        }
    }

    /// Asks until each of the leads, which are one call's, has a value, a lease or a pause.
    pub(super) async fn ask_tier(
        mut leads: Vec<Self>,
        outdated: &mut impl FnMut(&V) -> bool,
    ) -> Vec<Consulted<'a, K, V>> {
        let first = leads.iter().find(|lead| lead.purpose.is_some());
        let Some((engine, Some(below), mode)) =
            first.map(|lead| (lead.engine().clone(), lead.below.clone(), lead.mode))
        else {
            return leads.into_iter().map(Consulted::Vacant).collect();
        };
        let mut steps: Vec<_> = leads.iter().map(|_| None).collect();
        (leads.iter_mut()).for_each(|lead| lead.flight.restart(steps.len()));
        loop {
            let (mut asked, mut visits) = (Vec::new(), Vec::new());
            for (index, lead) in leads.iter_mut().enumerate() {
                if let (Some(purpose), None) = (lead.purpose, &steps[index]) {
                    let begin = || below.shared().visit(lead.flight.key(), purpose, lead.terms);
                    visits.push(lead.visit.take().unwrap_or_else(begin));
                    asked.push(index);
                }
            }
            if asked.is_empty() {
                break;
            }
            let advanced = below.shared().advance(visits, mode).await;
            for (index, (visit, step)) in asked.into_iter().zip(advanced) {
                leads[index].visit = Some(visit);
                steps[index] = leads[index].judge(step, outdated);
            }
        }
        let mut after = Aftermath::new(&engine);
        let end = |(mut lead, step): (Self, _)| match step {
            Some(Step::Found(stored)) => {
                let Stored {
                    value, lifetime, ..
                } = &stored;
                lead.owner().run(|| lead.copy(value, *lifetime, &mut after));
                Consulted::Found(stored.into_hit().expect("a stale value will not do"))
            }
            Some(Step::Pause(pause)) => Consulted::Elsewhere(lead, pause),
            _ => {
                lead.purpose = None;
                Consulted::Vacant(lead)
            }
        };
        let consulted: Vec<_> = leads.into_iter().zip(steps).map(end).collect();
        drop(after);
        if below.0.has_spills() {
            below.shared().spill(mode).await;
        }
        consulted
    }

    /// `None` if the tier's value will not do, and the right to replace it is to be asked for.
    fn judge(&mut self, step: Step<V>, outdated: &mut impl FnMut(&V) -> bool) -> Option<Step<V>> {
        // A write before the visit began has not voided it, and nothing may be made from the old value
        // after that. Usually the write is another node's reload, whose value is there to take.
        if self.old.is_some() && self.flight.is_revoked() {
            (self.old, self.stale) = (None, None);
            self.has_refused |= self.is_in_background();
        }
        let stored = match step {
            Step::Found(stored) => stored,
            Step::Gone => {
                (self.old, self.stale) = (None, None);
                return None;
            }
            step => return Some(step),
        };
        let will_do = match (stored.standing, self.want) {
            (Standing::Stale, _) => {
                self.stale = Some(stored.value);
                return None;
            }
            // It has been written since the first was turned down.
            _ if self.has_refused => true,
            (Standing::Fresh, Want::Fresh) | (_, Want::Any | Want::Accepted) => {
                !outdated(&stored.value)
            }
            _ => false,
        };
        if will_do {
            return Some(Step::Found(stored));
        }
        self.has_refused = true;
        self.old.get_or_insert(stored.value);
        None
    }
}
