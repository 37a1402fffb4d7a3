//! Removal from a cache whose types the caller does not know.

use std::any::{Any, TypeId, type_name};

use crate::CacheError;

/// A cache that entries can be removed from, whatever its types.
pub(crate) trait Evictable: Send + Sync {
    fn key_type(&self) -> KeyType;
    fn has_tier(&self) -> bool;
    /// Removes `key`, which is of the keys' type, or else everything.
    fn evict_any(&self, key: Option<&dyn Any>) -> Result<(), CacheError>;
}

#[derive(Clone, Copy)]
pub(crate) struct KeyType {
    pub(crate) id: TypeId,
    pub(crate) name: &'static str,
}

impl KeyType {
    pub(crate) fn of<K: 'static>() -> Self {
        Self {
            id: TypeId::of::<K>(),
            name: type_name::<K>(),
        }
    }
}
