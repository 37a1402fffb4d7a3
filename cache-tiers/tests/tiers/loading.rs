//! Caches with a tier and a loader.
