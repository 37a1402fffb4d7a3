//! Many keys, with one call to the tier for each step.
//!
//! Nothing here waits. A caller ends all the leads that it gets before it waits for any other key,
//! so two calls never wait for each other, in any order of keys.

use super::reserve::Consulted;
use super::{
    Busy, Call, Joined, Lead, OnDue, Path, Purpose, Reloading, Reserved, Standing, Stored, Want,
};
use crate::Equivalent;
use crate::engine::{Aftermath, Hit, StoredKey, Tally, Value};
use crate::equivalent::Probe;
use crate::expiry::{Freshness, Terms};
use crate::tasks::Mode;

impl<'a, K: StoredKey, V: Value> Path<'a, K, V> {
    /// A key's value in memory, or else in the tier, from where it is copied to memory. It starts no
    /// reload, and waits for no load.
    pub async fn get<Q: Equivalent<K> + ?Sized>(self, key: &Q, mode: Mode) -> Option<V> {
        match self.engine.hit(&Probe(key)) {
            Some(hit) => Some(hit.value),
            None => Some(self.get_missed(key, mode).await?.value),
        }
    }

    /// The rest of [`get`](Self::get), for a key that has missed memory.
    pub async fn get_missed<Q: Equivalent<K> + ?Sized>(
        self,
        key: &Q,
        mode: Mode,
    ) -> Option<Hit<V>> {
        self.get_all_missed(&[key], &mut Call::new(mode))
            .await
            .pop()?
    }

    /// [`get`](Self::get) for each of distinct keys.
    pub async fn get_all(self, keys: &[K], mode: Mode) -> Vec<Option<V>>
    where
        K: Clone,
    {
        let hits = keys.iter().map(|key| self.engine.hit(key)).collect();
        let hits = self.complete(keys, hits, &mut Call::new(mode)).await;
        hits.into_iter().map(|hit| Some(hit?.value)).collect()
    }

    /// [`peek`](Self::peek) for each of distinct keys.
    pub async fn peek_all(self, keys: &[K], mode: Mode) -> Vec<Option<V>>
    where
        K: Clone,
    {
        let mut values: Vec<_> = keys.iter().map(|key| self.engine.peek(key)).collect();
        let missed = keys
            .iter()
            .zip(&values)
            .filter(|(_, value)| value.is_none());
        let missed: Vec<_> = missed.map(|(key, _)| key.clone()).collect();
        if let (Some(below), false) = (self.below, missed.is_empty()) {
            let read = below
                .shared()
                .read(missed, Purpose::Uncounted, Terms::default(), mode);
            let found = read.await;
            for (gap, stored) in values.iter_mut().filter(|it| it.is_none()).zip(found) {
                *gap = stored.and_then(Stored::into_hit).map(|hit| hit.value);
            }
        }
        values
    }

    /// Fills the gaps in memory's `hits` on distinct keys from the tier, and counts them as misses.
    pub async fn complete(
        self,
        keys: &[K],
        mut hits: Vec<Option<Hit<V>>>,
        call: &mut Call,
    ) -> Vec<Option<Hit<V>>>
    where
        K: Clone,
    {
        let missed = keys.iter().zip(&hits).filter(|(_, hit)| hit.is_none());
        let missed: Vec<_> = missed.map(|(key, _)| key).collect();
        let mut found = self.get_all_missed::<K>(&missed, call).await.into_iter();
        for gap in hits.iter_mut().filter(|hit| hit.is_none()) {
            *gap = found.next().flatten();
        }
        hits
    }

    /// The flights are what keeps a copy from overtaking a write.
    async fn get_all_missed<Q: Equivalent<K> + ?Sized>(
        self,
        keys: &[&Q],
        call: &mut Call,
    ) -> Vec<Option<Hit<V>>> {
        let asked = if self.is_tiered() { keys.len() } else { 0 };
        let mut hits = Vec::with_capacity(keys.len());
        let (mut leads, mut wanted) = (Vec::with_capacity(asked), Vec::with_capacity(asked));
        for &key in keys {
            hits.push(None);
            let lead = match self.below.map(|below| below.0.keeps_copies()) {
                Some(true) => {
                    call.tally = None;
                    match self.try_join(key, call) {
                        Joined::Found(value) => {
                            let freshness = Freshness::Fresh;
                            hits.last_mut()
                                .map(|hit| hit.insert(Hit { value, freshness }));
                            continue;
                        }
                        Joined::Leads(lead) => Some(lead),
                        Joined::Waits(_) => None,
                    }
                }
                _ => {
                    self.engine.count_miss();
                    None
                }
            };
            if self.is_tiered() {
                leads.push((hits.len() - 1, lead));
                wanted.push(key.to_key());
            }
        }
        let Some(below) = self.below.filter(|_| !wanted.is_empty()) else {
            return hits;
        };
        for lead in leads.iter_mut().filter_map(|(_, lead)| lead.as_mut()) {
            lead.flight.restart(wanted.len());
        }
        let read = below
            .shared()
            .read(wanted, Purpose::LookUp, call.terms, call.mode);
        let found = read.await;
        call.owner.run(|| {
            // Dropped after the flights, since a listener may ask for any of their keys.
            let mut after = Aftermath::new(self.engine);
            for ((index, lead), stored) in leads.into_iter().zip(found) {
                let stored = stored.filter(|stored| stored.standing != Standing::Stale);
                match (lead, &stored) {
                    (Some(lead), Some(it)) => lead.copy(&it.value, it.lifetime, &mut after),
                    (Some(lead), None) => lead.look_again(),
                    (None, _) => {}
                }
                hits[index] = stored.and_then(Stored::into_hit);
            }
        });
        self.spill(call.mode).await;
        hits
    }

    /// [`reserve`](Self::reserve) for distinct keys that missed memory or were due. One that another
    /// is loading is `Busy`. End the leads with [`land`](Self::land).
    pub async fn reserve_all(self, keys: Vec<K>, call: &mut Call) -> Vec<Reserved<'a, K, V>>
    where
        K: Clone,
    {
        let hits = keys.iter().map(|key| self.engine.access(key)).collect();
        let hits = self.complete(&keys, hits, call).await;
        call.tally = Some(Tally::uncounted());
        let (mut reserved, mut leads, mut places) = (Vec::new(), Vec::new(), Vec::new());
        for (key, hit) in keys.into_iter().zip(hits) {
            let (lead, otherwise) = match hit {
                Some(hit) if hit.freshness == Freshness::Due && call.due == OnDue::Reload => {
                    match self.begin_reload(key, Want::Fresh, call) {
                        Reloading::Leads(lead) => (Some(lead), Some(hit.value)),
                        _ => (None, Some(hit.value)),
                    }
                }
                Some(hit) => (None, Some(self.serve(&key, hit, call.mode))),
                None => match self.try_join(&key, call) {
                    Joined::Found(value) => (None, Some(value)),
                    Joined::Leads(lead) => (Some(lead.after_miss()), None),
                    Joined::Waits(_) => (None, None),
                },
            };
            places.extend(lead.as_ref().map(|_| reserved.len()));
            leads.extend(lead);
            let freshness = Freshness::Fresh;
            let found = |value| Reserved::Found(Hit { value, freshness });
            reserved.push(otherwise.map_or(Reserved::Busy(Busy::GaveUp), found));
        }
        for (place, consulted) in places.into_iter().zip(Lead::consult_all(leads).await) {
            if !matches!(consulted, Reserved::Busy(_)) {
                reserved[place] = consulted;
            }
        }
        let leads = reserved.iter_mut().filter_map(|reserved| match reserved {
            Reserved::Vacant(lead) => Some(lead),
            _ => None,
        });
        Lead::start_all(leads);
        reserved
    }
}

impl<'a, K: StoredKey, V: Value> Lead<'a, K, V> {
    /// [`consult`](Self::consult) for one call's leads. One that another node is loading is `Busy`.
    pub async fn consult_all(leads: Vec<Self>) -> Vec<Reserved<'a, K, V>> {
        let consulted = Self::ask_tier(leads, &mut |_: &V| false).await;
        let reserved = consulted.into_iter().map(|consulted| match consulted {
            Consulted::Found(hit) => Reserved::Found(hit),
            Consulted::Vacant(lead) => Reserved::Vacant(lead),
            Consulted::Elsewhere(lead, _) => {
                lead.look_again();
                Reserved::Busy(Busy::GaveUp)
            }
        });
        reserved.collect()
    }
}
