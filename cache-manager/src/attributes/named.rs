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
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use cache_core::seam::{Key, Value};

use super::backend::Backend;
use super::instantiation::Caller;
use super::store::Store;
use crate::{CacheError, CacheManager, CachingProvider, ManagedCache, ManagedCacheBuilder};

const SLOTS: usize = 512;
/// How many slots a name and its caller may use. Once all are taken, its look-ups go to the manager.
const PROBES: usize = 8;

pub(crate) struct Shortcuts([OnceLock<Box<Shortcut<dyn Any + Send + Sync>>>; SLOTS]);

struct Shortcut<C: ?Sized> {
    name: Box<str>,
    cache: C,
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
        (*shortcut.name == *name && !cache.is_closed()).then_some(cache)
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
            self.0[free].get_or_init(|| {
                let (name, cache) = (name.into(), Filed::<C, K, V>(cache.clone(), PhantomData));
                Box::new(Shortcut { name, cache })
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

/// The manager's cache of that name, opened with `set_up` if need be. If its tier cannot be opened,
/// this call does without, and the next tries again.
///
/// # Panics
/// If there is none, or it has other types, or another instantiation of the caller uses it.
#[inline(always)]
pub fn named<'a, Site: 'static, I: 'static, K: Key, V: Value>(
    manager: Manager<'a>,
    name: &str,
    caller: Caller<Site, I>,
    set_up: SetUp<K, V>,
    function: &str,
) -> Store<'a, K, V> {
    let home = Shortcuts::home(name, caller.line);
    match manager.shortcuts().at::<(Site, I), K, V>(home, name) {
        Some(cache) => Store::borrowed(cache),
        None => search::<Site, I, K, V>(manager, home, name, set_up, function),
    }
}

#[cold]
#[inline(never)]
fn search<'a, Site: 'static, I: 'static, K: Key, V: Value>(
    manager: Manager<'a>,
    home: usize,
    name: &str,
    set_up: SetUp<K, V>,
    function: &str,
) -> Store<'a, K, V> {
    let shortcuts = manager.shortcuts();
    let at = |slot| shortcuts.at::<(Site, I), K, V>(slot, name);
    if let Some(cache) = Shortcuts::slots(home).find_map(at) {
        return Store::borrowed(cache);
    }
    match manager.get().map(|it| it.cache_with(name, set_up)) {
        Some(Ok(cache)) => {
            cache.callers().admit::<Site, I>(function);
            shortcuts.add::<(Site, I), K, V>(home, name, &cache);
            Store::owned(cache.handle())
        }
        None | Some(Err(CacheError::Closed { .. })) => Store::GONE,
        Some(Err(error @ CacheError::Tier(_))) => {
            log::error!("`{function}` runs without its cache {name:?}: {error}");
            Store::failed(error)
        }
        Some(Err(error @ CacheError::Build { .. }))
            if error.to_string().ends_with("`.serializable()`") =>
        {
            let problem = format!("{error}, or add `serializable` to the attribute");
            unusable(function, &problem)
        }
        Some(Err(error)) => unusable(function, &error),
    }
}

/// The function has no way to return this, and to carry on could leave stale values behind.
#[cold]
pub(super) fn unusable(function: &str, problem: &dyn std::fmt::Display) -> ! {
    panic!("`{function}` cannot use its cache: {problem}")
}
