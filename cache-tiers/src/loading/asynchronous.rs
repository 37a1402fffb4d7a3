//! A cache with a tier and an async loader.

use std::borrow::Borrow;
use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use cache_core::Equivalent;
use cache_core::seam::{Borrowed, Mode};
use cache_loader::LoadError;
use cache_loader::seam::Core;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{async_methods, handle};
use crate::TieredCache;

/// A [`TieredCache`], with all of its methods, that awaits a loader for what both levels miss. Use the
/// `_async` forms of those methods, since the others block.
///
/// On tokio a load is spawned, and so ends even if every caller gives up. On any other runtime it runs
/// in the caller who leads it, and a waiter takes over if that future is dropped.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let folder = tempfile::tempdir()?;
/// use cache_tiers::{DiskTier, prelude::*};
///
/// let numbers = CacheBuilder::new()
///     .tier(DiskTier::persistent(folder.path(), "numbers"))
///     .async_loader(|text: String| async move { text.parse::<u64>() })
///     .build()?;
/// # futures_lite::future::block_on(async {
/// assert_eq!(numbers.get("42").await?, 42);
/// numbers.close_async().await?;
/// # Ok(()) }) }
/// ```
pub struct AsyncTieredLoadingCache<K, V, E> {
    cache: TieredCache<K, V>,
    core: Arc<Core<K, V, E>>,
}

handle!(AsyncTieredLoadingCache);

impl<K, V, E> AsyncTieredLoadingCache<K, V, E>
where
    K: Hash + Eq + Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    V: Clone + Send + Sync + Serialize + DeserializeOwned + 'static,
    E: Send + Sync + 'static,
{
    async_methods!(get, get_by, get_all, get_all_by, refresh, refresh_all);
}
