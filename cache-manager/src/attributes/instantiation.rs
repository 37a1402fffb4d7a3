//! Keeps the instantiations of a generic `impl` from sharing a named or global cache's entries.

use std::any::TypeId;
use std::sync::OnceLock;

/// Remembers the first instantiation of a function that was called.
#[derive(Debug, Default)]
pub struct OneInstantiation(OnceLock<TypeId>);

impl OneInstantiation {
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// Panics in any other. A closure's type is distinct in each instantiation.
    #[inline]
    pub fn check<Site: 'static>(&self, _closure: Site, function: &str) {
        if *self.0.get_or_init(TypeId::of::<Site>) != TypeId::of::<Site>() {
            refuse(function);
        }
    }
}

#[cold]
fn refuse(function: &str) -> ! {
    panic!(
        "`{function}` is called for two instantiations, which would share one cache and its \
         results; use a private cache, write a `key` that tells them apart, or add \
         `ignore_generics` if they should share"
    )
}
