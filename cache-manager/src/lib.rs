//! Named caches, JSR-107 behaviour, configuration files and caching attributes.
