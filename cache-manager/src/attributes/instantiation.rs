//! Keeps the instantiations of a generic `impl` from sharing the entries of a cache.
//!
//! An attribute cannot see the `impl` around its function. But a closure's type is distinct in each
//! instantiation, so the second one can be noticed when it runs.

use std::any::TypeId;
use std::marker::PhantomData;
use std::sync::OnceLock;

use crate::registry::Member;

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

impl<Site: 'static, I: 'static> Caller<Site, I> {
    /// Panics if another instantiation of this attribute has used `cache`.
    pub(super) fn check(&self, cache: &dyn Member, function: &str) {
        let this = TypeId::of::<I>();
        if cache.first_caller(TypeId::of::<Site>(), this) != this {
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
