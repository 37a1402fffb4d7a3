//! A tier as a user would write it, which tests can inspect, break and hold.

use std::collections::HashMap;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, ThreadId};

use cache_tiers::prelude::*;
use cache_tiers::{Record, Tier, TierContext, TierError, TierErrorKind, TierRole};

#[derive(Clone)]
pub struct MapTier {
    role: TierRole,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub struct State {
    pub records: HashMap<Vec<u8>, Record>,
    pub context: TierContext,
    pub broken: bool,
    pub calls: Vec<(&'static str, ThreadId)>,
    hold: Option<(&'static str, Sender<()>, Receiver<()>)>,
}

/// A call that has done its work and not yet returned. It returns when this is dropped.
pub struct Hold {
    reached: Receiver<()>,
    _go: Sender<()>,
}

impl Hold {
    pub fn wait(&self) {
        self.reached.recv().unwrap();
    }
}

pub fn bytes(value: &(impl serde::Serialize + ?Sized)) -> Vec<u8> {
    rmp_serde::to_vec_named(value).unwrap()
}

impl MapTier {
    pub fn new(role: TierRole) -> Self {
        Self {
            role,
            state: Arc::default(),
        }
    }

    /// A cache with room for `size` entries in memory, over this tier.
    pub fn cache(&self, size: u64) -> TieredCache<String, u64> {
        let memory = CacheBuilder::new().eviction_policy(cache_core::EvictionPolicy::Fifo);
        memory
            .concurrency_level(1)
            .maximum_size(size)
            .tier(self.clone())
            .build()
            .unwrap()
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn value(&self, key: &str) -> Option<u64> {
        let record = self.state().records.get(&bytes(key)).cloned()?;
        Some(rmp_serde::from_slice(&record.value).unwrap())
    }

    pub fn insert(&self, key: &str, value: u64) {
        self.state()
            .records
            .insert(bytes(key), Record::new(bytes(&value), None));
    }

    pub fn count(&self, method: &str) -> usize {
        self.state()
            .calls
            .iter()
            .filter(|(name, _)| *name == method)
            .count()
    }

    /// Holds the next call of `method`.
    pub fn hold(&self, method: &'static str) -> Hold {
        let ((reach, reached), (go, may_go)) = (channel(), channel());
        self.state().hold = Some((method, reach, may_go));
        Hold { reached, _go: go }
    }

    fn call<T>(
        &self,
        method: &'static str,
        work: impl FnOnce(&mut HashMap<Vec<u8>, Record>) -> T,
    ) -> Result<T, TierError> {
        let mut state = self.state();
        state.calls.push((method, thread::current().id()));
        if state.broken {
            return Err(TierError::new(
                TierErrorKind::Unavailable,
                "the map is broken",
            ));
        }
        let outcome = work(&mut state.records);
        let hold = state.hold.take_if(|(held, ..)| *held == method);
        drop(state);
        if let Some((_, reach, may_go)) = hold {
            reach.send(()).unwrap();
            let _ = may_go.recv();
        }
        Ok(outcome)
    }
}

impl Tier for MapTier {
    fn open(&mut self, context: TierContext) -> Result<(), TierError> {
        self.state().context = context;
        Ok(())
    }

    fn role(&self) -> TierRole {
        self.role
    }

    fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
        self.call("get", |records| records.get(key).cloned())
    }

    fn put(&self, key: &[u8], record: Record) -> Result<(), TierError> {
        self.call("put", |records| drop(records.insert(key.to_vec(), record)))
    }

    fn remove(&self, key: &[u8]) -> Result<(), TierError> {
        self.call("remove", |records| drop(records.remove(key)))
    }

    fn clear(&self) -> Result<(), TierError> {
        self.call("clear", HashMap::clear)
    }

    fn close(&self) -> Result<(), TierError> {
        self.call("close", |_| ())
    }
}
