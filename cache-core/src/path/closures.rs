//! Loading with the caller's own closure or future, after a probe of memory has missed.

use std::sync::Arc;

use super::{Busy, Call, Lead, Path, Reserved};
use crate::Equivalent;
use crate::engine::{StoredKey, Value};
use crate::flight::Failure;
use crate::tasks::{Mode, block_on};

/// What becomes of a load's error of type `E`. The caller gets an `R`.
pub trait Errors<E, R> {
    /// The caller's form of it, and the waiters'.
    fn split(error: E) -> (R, Option<Failure>);

    /// Takes another leader's failure for one's own, if one can.
    fn adopt(failure: &Failure) -> Option<R>;
}

/// The error stays with its caller, and a waiter tries for itself.
#[derive(Debug)]
pub struct Own;

impl<E> Errors<E, E> for Own {
    fn split(error: E) -> (E, Option<Failure>) {
        (error, None)
    }

    fn adopt(_: &Failure) -> Option<E> {
        None
    }
}

/// The error goes to all who waited for one of that type.
#[derive(Debug)]
pub struct Shared;

impl<E: Send + Sync + 'static> Errors<E, Arc<E>> for Shared {
    fn split(error: E) -> (Arc<E>, Option<Failure>) {
        let error = Arc::new(error);
        (Arc::clone(&error), Some(error))
    }

    fn adopt(failure: &Failure) -> Option<Arc<E>> {
        Arc::clone(failure).downcast().ok()
    }
}

/// A call that waits for as long as it takes is busy only when it would wait for itself.
#[cold]
pub(crate) fn recursive_load(_: Busy) -> ! {
    panic!(
        "recursive load: this call would wait for ever, because the load or compute of its key is \
         waiting for it; a loader may ask for other keys, but not for its own or in a cycle"
    )
}

impl Call {
    /// A call that takes those failures of others that `S` does.
    #[inline]
    pub(crate) fn adopting<E, R, S: Errors<E, R>>(mode: Mode) -> Self {
        let mut call = Self::new(mode);
        call.adopts = |failure| S::adopt(failure).is_some();
        call
    }
}

impl<'a, K: StoredKey, V: Value> Reserved<'a, K, V> {
    /// The lead, or else the call's result.
    #[inline]
    fn lead<E, R, S: Errors<E, R>>(self) -> Result<Lead<'a, K, V>, Result<V, R>> {
        match self {
            Self::Vacant(lead) => Ok(lead),
            Self::Found(hit) => Err(Ok(hit.value)),
            Self::Failed(failure) => Err(Err(S::adopt(&failure).expect("the call adopts it"))),
            Self::Busy(busy) => recursive_load(busy),
        }
    }
}

impl<K: StoredKey, V: Value> Lead<'_, K, V> {
    /// Ends a load whose closure has failed.
    pub(crate) fn fail_with<E, R, S: Errors<E, R>>(self, error: E) -> R {
        let (error, failure) = S::split(error);
        self.fail(failure);
        error
    }
}

impl<K: StoredKey, V: Value> Path<'_, K, V> {
    /// The key's value, from `load` if neither level has one.
    ///
    /// # Panics
    /// If `load` asks for its own key, or closes a cycle of loads.
    #[inline(never)]
    pub fn load<Q: Equivalent<K> + ?Sized, E, R, S: Errors<E, R>>(
        self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, R> {
        let mut call = Call::adopting::<E, R, S>(Mode::Blocking);
        let lead = match self.reserve_blocking(key, &mut call).lead::<E, R, S>() {
            Ok(lead) => lead,
            Err(result) => return result,
        };
        match lead.run(load) {
            Ok(value) => {
                lead.fill_blocking(&value);
                Ok(value)
            }
            Err(error) => Err(lead.fail_with::<E, R, S>(error)),
        }
    }

    /// [`load`](Self::load) for async code. Callers box it, so that the future of a hit is small.
    pub async fn load_async<Q: Equivalent<K> + ?Sized, E, R, S: Errors<E, R>>(
        self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, R> {
        let mut call = Call::adopting::<E, R, S>(Mode::Async);
        let lead = match self.reserve(key, None, &mut call).await.lead::<E, R, S>() {
            Ok(lead) => lead,
            Err(result) => return result,
        };
        // The caller's error need not be `Send`, so it is never held across an await.
        let value = match lead.drive(load).await {
            Ok(value) => value,
            Err(error) => return Err(lead.fail_with::<E, R, S>(error)),
        };
        lead.fill(&value).await;
        Ok(value)
    }

    /// [`load`](Self::load), with an error that is the caller's own.
    #[inline]
    pub fn try_load<Q: Equivalent<K> + ?Sized, E>(
        self,
        key: &Q,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        self.load::<Q, E, E, Own>(key, load)
    }

    /// [`load_async`](Self::load_async), with an error that is the caller's own.
    pub async fn try_load_async<Q: Equivalent<K> + ?Sized, E>(
        self,
        key: &Q,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        self.load_async::<Q, E, E, Own>(key, load).await
    }
}

/// Loads may nest deeply, so these keep the futures off the stack while the source runs.
impl<'a, K: StoredKey, V: Value> Path<'a, K, V> {
    #[inline(never)]
    fn reserve_blocking<Q: Equivalent<K> + ?Sized>(
        self,
        key: &Q,
        call: &mut Call,
    ) -> Reserved<'a, K, V> {
        block_on(self.reserve(key, None, call))
    }
}

impl<K: StoredKey, V: Value> Lead<'_, K, V> {
    /// [`fill`](Self::fill), for a thread.
    #[inline(never)]
    pub fn fill_blocking(self, value: &V) {
        block_on(self.in_mode(Mode::Blocking).fill(value));
    }
}
