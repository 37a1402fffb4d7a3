//! A concurrent loading cache with lock-free reads.
