//! Keeps the instantiations of a generic `impl` from sharing the entries of a cache.
//!
//! An attribute cannot see the `impl` around its function. But a closure's type is distinct in each
//! instantiation, so the second one can be noticed when it runs.

use std::any::TypeId;
use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::{Mutex, OnceLock};

use crate::locks::lock;

/// The first instantiation that used a global cache through one attribute.
#[derive(Debug, Default)]
pub struct OneInstantiation(OnceLock<TypeId>);

impl OneInstantiation {
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// Panics in any other.
    #[inline]
    pub fn check<I: 'static>(&self, _closure: I, function: &str) {
        if *self.0.get_or_init(TypeId::of::<I>) != TypeId::of::<I>() {
            refuse(function);
        }
    }
}

/// Who asks for a named cache: instantiation `I` of the attribute `Site`.
pub struct Caller<Site, I> {
    /// Spreads the callers of one name over the slots of `Shortcuts`.
    pub(super) line: u32,
    types: PhantomData<fn() -> (Site, I)>,
}

impl Caller<(), ()> {
    /// Stands for every caller whose instantiations may share a cache.
    pub const ANY: Self = Self {
        line: 0,
        types: PhantomData,
    };
}

impl<Site, I> Caller<Site, I> {
    #[inline(always)]
    pub fn sole(_site: Site, _closure: I, line: u32) -> Self {
        let types = PhantomData;
        Self { line, types }
    }
}

/// For each attribute that has used one managed cache, the instantiation that did so first.
#[derive(Default)]
pub(crate) struct Callers(Mutex<HashMap<TypeId, TypeId>>);

impl Callers {
    /// Panics for any other.
    pub(super) fn admit<Site: 'static, I: 'static>(&self, function: &str) {
        let (site, this) = (TypeId::of::<Site>(), TypeId::of::<I>());
        let first = *lock(&self.0).entry(site).or_insert(this);
        if first != this {
            refuse(function);
        }
    }
}

#[cold]
fn refuse(function: &str) -> ! {
    panic!(
        "`{function}` is called for two instantiations, which would share one cache and its \
         results; use a private cache, write a `key` that tells them apart \
         (`key = (TypeId::of::<Self>(), id)`), or add `ignore_generics` if they should share"
    )
}
