//! Finds a manager's caches by name.
//!
//! Asking the manager takes a lock and clones a handle, which would cost more than the hit itself.
//! So each answer is remembered in a table that is only ever added to. A cache leaves its manager
//! only by being closed, so an answer is right for as long as its cache is open.
//!
//! An answer is filed under its caller's type. Finding one thus also shows that the cache has
//! admitted this instantiation.

use std::any::Any;
use std::marker::PhantomData;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use cache_core::Cache;
use cache_core::seam::{Key, Value};

use super::backend::Backend;
use super::instantiation::Caller;
use super::store::{Handles, Stores};
use crate::{CacheError, CacheManager, CachingProvider, ManagedCache, ManagedCacheBuilder};

const SLOTS: usize = 512;
/// How many slots a name and its caller may use. Once all are taken, its look-ups go to the manager.
const PROBES: usize = 8;

pub(crate) struct Shortcuts([OnceLock<Shortcut>; SLOTS]);

struct Shortcut {
    name: Box<str>,
    cache: Box<dyn Any + Send + Sync>,
}

struct Filed<C, K, V>(ManagedCache<K, V>, PhantomData<fn() -> C>);

impl Shortcuts {
    pub(crate) const fn new() -> Self {
        Self([const { OnceLock::new() }; SLOTS])
    }

    /// For a literal name, the compiler works this out.
    #[inline(always)]
    fn home(name: &str, line: u32) -> usize {
        let mix = |hash: usize, byte: u8| hash.wrapping_mul(31).wrapping_add(byte.into());
        name.bytes().fold(line as usize, mix) % SLOTS
    }

    #[inline(always)]
    fn at<C: 'static, K: Key, V: Value>(
        &self,
        slot: usize,
        name: &str,
    ) -> Option<&ManagedCache<K, V>> {
        let shortcut = self.0[slot].get()?;
        let Filed::<C, K, V>(cache, _) = shortcut.cache.downcast_ref()?;
        (*shortcut.name == *name).then_some(cache)
    }

    #[cold]
    #[inline(never)]
    fn search<C: 'static, K: Key, V: Value>(
        &self,
        home: usize,
        name: &str,
    ) -> Option<&ManagedCache<K, V>> {
        let mut caches = Self::slots(home).filter_map(|slot| self.at::<C, K, V>(slot, name));
        caches.find(|cache| !cache.is_closed())
    }

    fn slots(home: usize) -> impl Iterator<Item = usize> {
        (home..home + PROBES).map(|slot| slot % SLOTS)
    }

    fn add<C: 'static, K: Key, V: Value>(
        &self,
        home: usize,
        name: &str,
        cache: &ManagedCache<K, V>,
    ) {
        if let Some(free) = Self::slots(home).find(|&slot| self.0[slot].get().is_none()) {
            // Whoever loses a race for the slot tries again on its next call.
            self.0[free].get_or_init(|| Shortcut {
                name: name.into(),
                cache: Box::new(Filed::<C, K, V>(cache.clone(), PhantomData)),
            });
        }
    }
}

/// The manager that an attribute's names belong to.
#[derive(Clone, Copy, Debug)]
pub enum Manager<'a> {
    Default,
    Given(&'a CacheManager),
}

impl<'a> Manager<'a> {
    #[inline(always)]
    fn shortcuts(self) -> &'a Shortcuts {
        // The provider closes a default manager when it replaces it, so this table stays right.
        static OF_DEFAULT: Shortcuts = Shortcuts::new();
        match self {
            Self::Default => &OF_DEFAULT,
            Self::Given(manager) => manager.shortcuts(),
        }
    }

    /// `None` once the default manager has been closed, as it is when a program shuts down.
    pub(super) fn get(self) -> Option<CacheManager> {
        static HAD_DEFAULT: AtomicBool = AtomicBool::new(false);
        if let Self::Given(manager) = self {
            return Some(manager.clone());
        }
        match CachingProvider::global().open_default() {
            Some(manager) => {
                HAD_DEFAULT.store(true, Relaxed);
                Some(manager)
            }
            None if HAD_DEFAULT.load(Relaxed) => None,
            // It knows no name, and says so.
            None => Some(CacheManager::new()),
        }
    }
}

type SetUp<K, V> = fn(ManagedCacheBuilder<K, V>) -> ManagedCacheBuilder<K, V>;

/// Caches of a manager, by name. One that is not open is opened with `set_up`.
pub struct Named<'a, Site, I, K, V, const N: usize> {
    pub manager: Manager<'a>,
    pub names: [&'a str; N],
    pub caller: Caller<Site, I>,
    pub set_up: SetUp<K, V>,
    pub function: &'static str,
}

impl<Site: 'static, I: 'static, K: Key, V: Value, const N: usize> Stores<K, V>
    for Named<'_, Site, I, K, V, N>
{
    #[inline(always)]
    fn first(&self) -> Option<&Cache<K, V>> {
        let (shortcuts, name) = (self.manager.shortcuts(), *self.names.first()?);
        let home = Shortcuts::home(name, self.caller.line);
        let cache = shortcuts.at::<(Site, I), K, V>(home, name);
        match cache.and_then(Backend::memory) {
            Some(memory) => Some(memory),
            None => shortcuts.search::<(Site, I), K, V>(home, name)?.memory(),
        }
    }

    /// A cache whose tier cannot be opened is left out, and the next call tries again.
    ///
    /// # Panics
    /// If a name is unknown, or its cache has other types or another instantiation of the caller.
    fn open(self) -> Handles<K, V> {
        let (mut handles, function) = (Handles::of([]), self.function);
        for name in self.names {
            match self.find(name) {
                Some(Ok(cache)) => handles.caches.push(cache),
                None | Some(Err(CacheError::Closed { .. })) => {}
                Some(Err(error @ CacheError::Tier(_))) => {
                    log::error!("`{function}` runs without its cache {name:?}: {error}");
                    handles.failure.get_or_insert(error);
                }
                Some(Err(error)) if error.to_string().ends_with("`.serializable()`") => {
                    let problem = format!("{error}, or add `serializable` to the attribute");
                    unusable(function, &problem)
                }
                Some(Err(error)) => unusable(function, &error),
            }
        }
        handles
    }
}

impl<Site: 'static, I: 'static, K: Key, V: Value, const N: usize> Named<'_, Site, I, K, V, N> {
    fn find(&self, name: &str) -> Option<Result<Arc<dyn Backend<K, V>>, CacheError>> {
        let shortcuts = self.manager.shortcuts();
        let home = Shortcuts::home(name, self.caller.line);
        if let Some(cache) = shortcuts.search::<(Site, I), K, V>(home, name) {
            return Some(Ok(cache.handle()));
        }
        let opened = self.manager.get()?.cache_with(name, self.set_up);
        Some(opened.map(|cache| {
            cache.callers().admit::<Site, I>(self.function);
            shortcuts.add::<(Site, I), K, V>(home, name, &cache);
            cache.handle()
        }))
    }
}

/// The function has no way to return this, and to carry on could leave stale values behind.
#[cold]
pub(super) fn unusable(function: &str, problem: &dyn std::fmt::Display) -> ! {
    panic!("`{function}` cannot use its cache: {problem}")
}
