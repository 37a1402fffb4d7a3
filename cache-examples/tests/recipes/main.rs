//! The manual's recipes, each run by many callers at once. A module is named after its page.

mod cache;
mod crowd;
mod from_moka;
mod from_quick_cache;
mod service;
