//! The caching attributes. `cache-manager` re-exports and documents them, and holds the code that
//! they expand to: depend on that crate.
//!
//! The first attribute on a function expands it for all of them. `options` parses each one,
//! `operation` merges it with the defaults and checks it, and `expand` writes the new body.

#![forbid(unsafe_code)]
#![allow(
    missing_docs,
    reason = "rustdoc would append these to the re-exports' own"
)]

mod attribute;
mod defaults;
mod expand;
mod function;
mod kind;
mod mentions;
mod operation;
mod options;

use proc_macro::TokenStream;

use crate::kind::Kind;

#[proc_macro_attribute]
pub fn cacheable(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute::apply(Kind::Cacheable, options.into(), item.into()).into()
}

#[proc_macro_attribute]
pub fn cache_put(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute::apply(Kind::Put, options.into(), item.into()).into()
}

#[proc_macro_attribute]
pub fn cache_evict(options: TokenStream, item: TokenStream) -> TokenStream {
    attribute::apply(Kind::Evict, options.into(), item.into()).into()
}

#[proc_macro_attribute]
pub fn cache_config(options: TokenStream, item: TokenStream) -> TokenStream {
    defaults::distribute(options.into(), item.into()).into()
}

/// Carries a `cache_config` to a function, whose caching attributes read it. Alone it does nothing.
#[doc(hidden)]
#[proc_macro_attribute]
pub fn inherited_cache_config(_: TokenStream, item: TokenStream) -> TokenStream {
    item
}
