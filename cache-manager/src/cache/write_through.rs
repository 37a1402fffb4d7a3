//! The user's writer, as a managed cache keeps it.
//!
//! A write is under way until the cache has taken it too. If closing waited only for the writer, a
//! persistent tier could be left with the value from before the source's.

use std::sync::{Arc, RwLock};

use cache_core::seam::{Key, Value, contain};

use super::gate::{Gate, Pass};
use super::{Inner, UntilClosed};
use crate::writer::AnyWriter;
use crate::{CacheError, locks};

pub(super) struct WriteThrough<K, V> {
    writer: UntilClosed<Arc<AnyWriter<K, V>>>,
    writes: Gate,
}

/// Keeps the cache from finishing its close.
pub(super) struct Writing<'a, K, V>(Option<(Arc<AnyWriter<K, V>>, Pass<'a>)>);

impl<K: Key, V: Value> WriteThrough<K, V> {
    pub(super) fn new(writer: Arc<AnyWriter<K, V>>) -> Self {
        Self {
            writer: RwLock::new(Some(writer)),
            writes: Gate::default(),
        }
    }

    /// Refuses new writes, waits for those under way, and flushes and drops the writer.
    pub(super) fn close(&self) -> Result<(), CacheError> {
        let Some(writer) = locks::write(&self.writer).take() else {
            return Ok(());
        };
        self.writes.wait_for_others();
        let panicked = || {
            Err(CacheError::Write(Arc::from(Box::from(
                "its flush panicked",
            ))))
        };
        contain("a writer's flush", move || writer.flush()).unwrap_or_else(panicked)
    }
}

impl<K: Key, V: Value> Inner<K, V> {
    pub(super) fn begin_writing(&self) -> Result<Writing<'_, K, V>, CacheError> {
        let Some(WriteThrough { writer, writes }) = &self.writer else {
            return Ok(Writing(None));
        };
        let pass = writes.enter();
        let writer = locks::read(writer).clone();
        let writer = writer.ok_or_else(|| CacheError::closed(&self.name))?;
        Ok(Writing(Some((writer, pass))))
    }
}

impl<K: Key, V: Value> Writing<'_, K, V> {
    /// Has the writer write a key's new value, or else delete the key.
    pub(super) fn tell_of(&self, key: &K, new: Option<&V>) -> Result<(), CacheError> {
        self.tell(|writer| match new {
            Some(value) => writer.write(key, value),
            None => writer.delete(key),
        })
    }

    /// Calls the writer, if the cache has one.
    pub(super) fn tell<E>(
        &self,
        call: impl FnOnce(&AnyWriter<K, V>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.0
            .as_ref()
            .map_or(Ok(()), |(writer, _)| call(&**writer))
    }
}
