//! The tier's part in a bulk load: one blocking step before the loader, and one after.
//!
//! A call leads the keys that nobody else is loading, here or on another node, and ends those flights
//! before it waits for any other. So two calls never wait for each other, in any order of keys.

use std::collections::HashMap;
use std::sync::Arc;

use cache_core::seam::{Acquired, Aftermath, Flight, Owner};

use super::load::Permit;
use super::{Landing, Levels, Missed, Step, TierKey, TierValue};

/// The keys of a bulk load, by what is to become of them.
pub(crate) struct Bulk<K: TierKey, V: TierValue> {
    pub(crate) found: HashMap<K, V>,
    pub(crate) led: Vec<Led<K, V>>,
    /// To be loaded, or waited for, each by itself.
    pub(crate) others: Vec<K>,
}

/// A key that this call is to load.
pub(crate) struct Led<K: TierKey, V: TierValue> {
    pub(crate) flight: Flight<'static, K, V>,
    permit: Option<Permit<K, V>>,
}

impl<K: TierKey, V: TierValue> Levels<K, V> {
    /// Reads the tier for distinct keys that missed memory. With an `owner`, leads the rest for it.
    pub(crate) fn begin_bulk(
        self: &Arc<Self>,
        mut keys: Vec<K>,
        owner: Option<Owner>,
    ) -> Bulk<K, V> {
        let mut found = self.get_many(keys.clone());
        keys.retain(|key| !found.contains_key(key));
        let Some(owner) = owner else {
            return Bulk {
                found,
                led: Vec::new(),
                others: keys,
            };
        };
        let (mut led, mut others) = (Vec::new(), Vec::new());
        for key in keys {
            match self
                .engine()
                .acquire(&key, owner, &mut Missed::Both.tally())
            {
                Acquired::Hit(hit) => drop(found.insert(key, hit.value)),
                Acquired::Wait(_) => others.push(key),
                Acquired::Lead(flight) => match self.first_step(&key, Missed::Both) {
                    Step::Load(permit) => led.push(Led {
                        flight: flight.into_owned(),
                        permit,
                    }),
                    // Copying it to memory could run a listener that asks for a key led here.
                    Step::Found(late) => drop(found.insert(key, late.value)),
                    Step::Pause(_) => others.push(key),
                },
            }
        }
        Bulk { found, led, others }
    }

    /// Stores what the loader gave for the keys that were led, and returns just that. Any other key's
    /// value has no lease, so nothing shows that it is still current.
    pub(crate) fn end_bulk(&self, led: Vec<Led<K, V>>, mut loaded: HashMap<K, V>) -> HashMap<K, V> {
        let mut values = HashMap::new();
        let mut after = Aftermath::new(self.engine());
        for Led { flight, permit } in led {
            let Some((key, value)) = loaded.remove_entry(flight.key()) else {
                continue;
            };
            let value = self.loaded(&key, value);
            let landing = permit.map_or(Landing::Local, |permit| permit.fill(&value));
            self.land(flight, &value, landing, &mut after);
            values.insert(key, value.value);
        }
        drop(after);
        self.spill();
        values
    }
}
