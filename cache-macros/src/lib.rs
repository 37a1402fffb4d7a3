//! The caching attributes that cache-manager re-exports.
