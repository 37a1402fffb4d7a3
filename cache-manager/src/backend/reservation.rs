//! An attribute's look-up in one cache, as a caller of the cache's path.
//!
//! An attribute must never keep a function from returning. So a call that cannot wait, because it
//! would wait for itself, or has seen a load fail, or has waited long, just runs the body too.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cache_core::seam::{
    self, Absent, Answer, Attempts, Boxed, Busy, Call, Freshness, Hit, Key, Lead, Levels, Mode,
    OnError, Path, Patience, Reserved, Value,
};

use super::interface::{Given, Known, Loads, PerKey, Reservation, Rules, Verdict};
use super::stand_in::{Overdue, PATIENCE, StandIn, Turn};

/// What the call owes for one key, if the body is to run for it.
struct Duty<'a, K: Key, V: Value> {
    lead: Option<Lead<'a, K, V>>,
    stand_in: Option<StandIn<K, V>>,
    /// For a call that does not lead: what it may serve if the body fails.
    stale: Option<V>,
}

struct Duties<'a, K: Key, V: Value> {
    path: Path<'a, K, V>,
    each: PerKey<Duty<'a, K, V>>,
}

struct LookUp<'a, K, V> {
    levels: &'a Levels<K, V>,
    call: Call,
    /// `None` leaves a long wait to a stand-in.
    wait: Option<Duration>,
}

pub(crate) async fn reserve<K: Key, V: Value>(
    levels: &Levels<K, V>,
    keys: PerKey<K>,
    rules: Rules,
    mode: Mode,
) -> Reservation<'_, V> {
    let (engine, path, mut call) = (
        seam::engine(levels.memory()),
        levels.path(),
        Call::new(mode),
    );
    (call.terms, call.due, call.stale) = (rules.terms, rules.due, rules.stale);
    if engine.keeps_stale_values() {
        call.stale = OnError::ServeStale;
    }
    call.attempts = Attempts::Two;
    call.adopts = |failure| failure.is::<Absent>();
    call.patience = rules
        .wait
        .map_or_else(usual_patience, |it| Patience::new(Some(it)));
    let (owner, wait) = (call.owner, rules.wait);
    let mut look_up = LookUp { levels, call, wait };
    let probe = |key| match rules.is_counted {
        true => engine.access(key),
        false => engine.hit(key),
    };
    let hits: PerKey<_> = keys.iter().map(probe).collect();
    let (mut known, mut each) = (PerKey::new(), PerKey::new());
    let reserving = async {
        for (key, begun) in keys.iter().zip(look_up.begin(&keys, hits).await) {
            let (found, duty) = look_up.finish(key, begun).await;
            known.push(found);
            each.push(duty);
        }
    };
    // The call may hold some keys while it waits for others.
    owner.drive(reserving).await;
    let is_owed = known.iter().any(|known| matches!(known, Known::Nothing));
    let loads = is_owed.then(|| Box::new(Duties { path, each }) as _);
    Reservation { known, loads }
}

/// Another node's lease has a limit of its own.
fn usual_patience() -> Patience {
    Patience::for_flights(PATIENCE)
}

impl<'a, K: Key, V: Value> LookUp<'a, K, V> {
    /// Several keys go to the tier together, and those that others are loading are `Busy`.
    async fn begin(
        &mut self,
        keys: &[K],
        mut hits: PerKey<Option<Hit<V>>>,
    ) -> PerKey<Reserved<'a, K, V>> {
        let (path, call) = (self.levels.path(), &mut self.call);
        if let [key] = keys {
            return [path.reserve(key, hits.pop().flatten(), call).await].into();
        }
        for hit in &mut hits {
            hit.take_if(|hit| hit.freshness == Freshness::Due);
        }
        let missed = keys.iter().zip(&hits).filter(|(_, hit)| hit.is_none());
        let missed = missed.map(|(key, _)| key.clone()).collect();
        let mut rest = path.reserve_all(missed, call).await.into_iter();
        let is_shared = self.levels.below().is_some_and(|below| below.is_shared());
        let leads = |it: &Reserved<'_, K, V>| matches!(it, Reserved::Vacant(_));
        let (mut begun, mut has_lead) = (PerKey::new(), rest.as_slice().iter().any(leads));
        for (key, hit) in keys.iter().zip(hits) {
            has_lead |= begun.last().is_some_and(leads);
            // Two nodes may each hold a lease that the other waits for, and neither can see that.
            if is_shared && has_lead && self.wait.is_none() {
                (self.wait, call.patience) = (Some(PATIENCE), Patience::new(Some(PATIENCE)));
            }
            begun.push(match hit.map(Reserved::Found).or_else(|| rest.next()) {
                Some(Reserved::Busy(_)) | None => path.reserve(key, None, call).await,
                Some(reserved) => reserved,
            });
        }
        begun
    }

    async fn finish(
        &mut self,
        key: &K,
        mut reserved: Reserved<'a, K, V>,
    ) -> (Known<V>, Duty<'a, K, V>) {
        let (path, mut overdue) = (self.levels.path(), None);
        let mut duty = Duty {
            lead: None,
            stand_in: None,
            stale: None,
        };
        loop {
            match reserved {
                Reserved::Found(hit) => return (Known::Value(hit.value), duty),
                Reserved::Failed(_) => return (Known::Absent, duty),
                Reserved::Vacant(lead) => {
                    duty.lead = Some(lead);
                    return (Known::Nothing, duty);
                }
                Reserved::Busy(Busy::TimedOut) if self.wait.is_none() => {}
                Reserved::Busy(_) => break,
            }
            let cache = Arc::as_ptr(seam::engine(self.levels.memory())).addr();
            let join = || (Overdue::join(cache, key), Instant::now());
            let (overdue, joined) = overdue.get_or_insert_with(join);
            // It had waited that long when it joined.
            match overdue.turn(joined.checked_sub(PATIENCE).unwrap_or(*joined)) {
                Turn::Take(value) => return (Known::Value(value), duty),
                Turn::Wait => self.call.patience = usual_patience(),
                Turn::GoAlone => break,
                Turn::StandIn(stand_in) => {
                    // The body is going to run, so the call's other keys wait no more.
                    (duty.stand_in, self.wait) = (Some(stand_in), Some(Duration::ZERO));
                    break;
                }
            }
            reserved = path.reserve(key, None, &mut self.call).await;
        }
        if self.call.stale == OnError::ServeStale {
            duty.stale = path.stale(key, self.call.mode).await;
        }
        (Known::Nothing, duty)
    }
}

impl<'a, K: Key, V: Value> Loads<'a, V> for Duties<'a, K, V> {
    fn run(&self, step: &mut dyn FnMut()) {
        match self.each.iter().find_map(|duty| duty.lead.as_ref()) {
            Some(lead) => lead.run(step),
            None => step(),
        }
    }

    fn land(self: Box<Self>, answers: PerKey<Given<V>>) -> Boxed<'a, ()> {
        let mut landing = Vec::new();
        for (duty, answer) in self.each.into_iter().zip(answers) {
            if let Some(stand_in) = duty.stand_in {
                stand_in.end(match &answer {
                    Given::One(value, _) => Some(value.clone()),
                    Given::Nothing | Given::Several => None,
                });
            }
            landing.extend(duty.lead.map(|lead| match answer {
                Given::Nothing => (lead, Answer::Absent),
                Given::One(value, Verdict::Store) => (lead, Answer::Store(value)),
                Given::One(value, Verdict::Share) if !lead.has_old_value() => {
                    (lead, Answer::Share(value))
                }
                // An old value must not outlive a result that is not kept.
                Given::One(_, Verdict::Share) | Given::Several => (lead, Answer::Discard),
            }));
        }
        Box::pin(self.path.land(landing))
    }

    fn fail(self: Box<Self>) -> PerKey<Known<V>> {
        let old = |duty: Duty<'_, K, V>| duty.lead.map_or(duty.stale, |lead| lead.fail(None));
        let known = |old: Option<V>| old.map_or(Known::Nothing, Known::Value);
        self.each.into_iter().map(old).map(known).collect()
    }
}
