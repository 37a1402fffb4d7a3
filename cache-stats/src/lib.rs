//! Statistics for cache-loader's caches.
