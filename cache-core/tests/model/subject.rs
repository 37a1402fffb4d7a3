//! The real cache, taking steps.

use std::pin::Pin;

use cache_core::Cache;

use crate::fixtures::{block_on, later, sorted, start};
use crate::shape::{Key, Value};
use crate::step::{Answer, Form, Step};

pub struct Subject {
    pub cache: Cache<Key, Value>,
    held: Vec<Pin<Box<dyn Future<Output = Value>>>>,
}

impl Subject {
    pub fn new(cache: Cache<Key, Value>) -> Self {
        Self {
            cache,
            held: Vec::new(),
        }
    }

    pub fn take(&mut self, step: &Step) -> Answer {
        let cache = &self.cache;
        match step.clone() {
            Step::Get(key) => return Answer::Value(cache.get_if_present(&key)),
            Step::GetAll(keys) => return Answer::Entries(sorted(cache.get_all_present(&keys))),
            Step::Load(key, value, form) => {
                let load = || value.ok_or(());
                return Answer::Value(match form {
                    Form::Own => cache.try_get_or_load(&key, load).ok(),
                    Form::Shared => cache.try_get_or_load_shared(&key, load).ok(),
                    Form::Async => block_on(cache.try_get_or_load_async(&key, later(load()))).ok(),
                });
            }
            Step::BeginLoad(key, value) => {
                let cache = cache.clone();
                let load = async move { cache.get_or_load_async(&key, later(value)).await };
                self.held.push(start(load));
            }
            Step::EndLoad(at) => return Answer::Value(Some(block_on(self.held.remove(at)))),
            Step::CancelLoad(at) => drop(self.held.remove(at)),
            Step::Put(key, value) => cache.put(key, value),
            Step::PutWithTtl(key, value, ttl) => cache.put_with_ttl(key, value, ttl),
            Step::PutAll(entries) => cache.put_all(entries),
            Step::GetAndPut(key, value) => return Answer::Value(cache.get_and_put(key, value)),
            Step::PutIfAbsent(key, value) => return Answer::Value(cache.put_if_absent(key, value)),
            Step::Replace(key, value) => return Answer::Value(cache.replace(key, value)),
            Step::CompareAndReplace(key, expected, value) => {
                return Answer::Flag(cache.compare_and_replace(key, &expected, value));
            }
            Step::Compute(key, new) => {
                let mut shown = None;
                let returned = cache.compute(key, |old| {
                    shown = old;
                    new
                });
                return Answer::Computed { shown, returned };
            }
            Step::FailToCompute(key) => {
                return Answer::Value(cache.try_compute(key, Err).unwrap_err());
            }
            Step::Invalidate(key) => cache.invalidate(&key),
            Step::InvalidateMany(keys) => cache.invalidate_many(&keys),
            Step::Remove(key) => return Answer::Value(cache.remove(&key)),
            Step::RemoveIf(key, n) => {
                return Answer::Value(cache.remove_if(&key, |v| v.serial.is_multiple_of(n)));
            }
            Step::InvalidateIf(n) => cache.invalidate_if(|_, v| v.serial.is_multiple_of(n)),
            Step::InvalidateAll => cache.invalidate_all(),
            Step::SetMaximumSize(entries) => cache.set_maximum_size(entries),
            Step::SetMaximumWeight(weight) => cache.set_maximum_weight(weight),
            Step::CleanUp => cache.clean_up(),
            // The run owns the ticker.
            Step::Advance(_) => {}
        }
        Answer::Nothing
    }
}
