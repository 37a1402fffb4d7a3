//! The four attributes.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Cacheable,
    Put,
    Evict,
    Config,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Cacheable => "cacheable",
            Self::Put => "cache_put",
            Self::Evict => "cache_evict",
            Self::Config => "cache_config",
        }
    }
}
