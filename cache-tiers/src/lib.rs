//! Disk and Redis tiers below an in-memory cache.
