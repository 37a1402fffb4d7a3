//! The disk tier: its options, and its place behind the `Tier` trait.
//!
//! A write goes to the `buffer`; the `writer` thread commits batches to the `store`, a redb database
//! inside a `file` of ours. A read looks in the buffer and then in the last commit.

mod buffer;
mod entry;
mod file;
mod store;
mod tables;
mod writer;

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use self::buffer::{Buffer, Change, Overtaken};
use self::entry::{Entry, Millis};
use self::store::Store;
use crate::locks::lock;
use crate::{Record, Tier, TierContext, TierError, TierErrorKind, TierRole, TierSize};

/// A tier in one file on the local disk. The file is opened when the cache is built.
///
/// ```
/// # use cache_tiers::DiskTier;
/// let tier = DiskTier::persistent("/var/cache/shop", "products").maximum_bytes(256 << 20);
/// assert!(tier.path().ends_with("cache-products.tier"));
/// ```
#[must_use]
pub struct DiskTier {
    settings: Settings,
    running: Option<Running>,
}

#[derive(Clone, Debug)]
struct Settings {
    folder: PathBuf,
    name: String,
    role: TierRole,
    maximum_entries: Option<u64>,
    maximum_bytes: Option<u64>,
    write_buffer_bytes: u64,
    page_cache_bytes: u64,
    sweep_interval: Duration,
}

struct Running {
    shared: Arc<Shared>,
    writer: Mutex<Option<JoinHandle<Result<(), TierError>>>>,
}

/// What callers and the writer thread both use.
struct Shared {
    buffer: Buffer,
    store: Store,
    context: TierContext,
}

impl DiskTier {
    /// A tier that takes what memory evicts, and starts empty. Its file is in `folder`, which is
    /// created if need be, and is named after `name`.
    pub fn overflow(folder: impl Into<PathBuf>, name: impl Into<String>) -> Self {
        Self::new(folder.into(), name.into(), TierRole::Overflow)
    }

    /// A tier that takes every entry, and keeps it across restarts and crashes.
    pub fn persistent(folder: impl Into<PathBuf>, name: impl Into<String>) -> Self {
        Self::new(folder.into(), name.into(), TierRole::Persistent)
    }

    fn new(folder: PathBuf, name: String, role: TierRole) -> Self {
        let settings = Settings {
            folder,
            name,
            role,
            maximum_entries: None,
            maximum_bytes: None,
            write_buffer_bytes: 8 << 20,
            page_cache_bytes: 32 << 20,
            sweep_interval: Duration::from_secs(120),
        };
        Self {
            settings,
            running: None,
        }
    }

    /// Bounds the number of entries on disk; those written longest ago go first. Unbounded by default.
    ///
    /// ```
    /// let tier = cache_tiers::DiskTier::overflow("cache", "pages").maximum_entries(1_000_000);
    /// ```
    pub fn maximum_entries(mut self, entries: u64) -> Self {
        self.settings.maximum_entries = Some(entries);
        self
    }

    /// Bounds the bytes of the entries on disk, each counted as its value, twice its key, and 64.
    /// Unbounded by default. A commit that takes the file beyond five times this, plus 1 MiB, is
    /// followed by a compaction.
    ///
    /// ```
    /// let tier = cache_tiers::DiskTier::overflow("cache", "pages").maximum_bytes(1 << 30);
    /// ```
    pub fn maximum_bytes(mut self, bytes: u64) -> Self {
        self.settings.maximum_bytes = Some(bytes);
        self
    }

    /// Bounds the writes that wait in memory for the disk. A writer that finds the buffer full waits.
    /// The default is 8 MiB; no more than a quarter of `maximum_bytes` is used.
    ///
    /// ```
    /// let tier = cache_tiers::DiskTier::overflow("cache", "pages").write_buffer_bytes(30 << 20);
    /// ```
    pub fn write_buffer_bytes(mut self, bytes: u64) -> Self {
        self.settings.write_buffer_bytes = bytes;
        self
    }

    /// Bounds the pages of the file that are kept in memory. The default is 32 MiB.
    ///
    /// ```
    /// let tier = cache_tiers::DiskTier::overflow("cache", "pages").page_cache_bytes(4 << 20);
    /// ```
    pub fn page_cache_bytes(mut self, bytes: u64) -> Self {
        self.settings.page_cache_bytes = bytes;
        self
    }

    /// How often an idle tier frees the space of expired entries; a busy one does so as it writes.
    /// An expired entry is never returned, swept or not. The default is two minutes.
    ///
    /// ```
    /// # use std::time::Duration;
    /// let tier = cache_tiers::DiskTier::overflow("cache", "pages").sweep_interval(Duration::from_secs(30));
    /// ```
    pub fn sweep_interval(mut self, interval: Duration) -> Self {
        self.settings.sweep_interval = interval;
        self
    }

    /// The file that the tier uses. It lies directly in the folder, whatever the name holds.
    #[must_use]
    pub fn path(&self) -> PathBuf {
        file::path(&self.settings)
    }

    fn shared(&self) -> Result<&Shared, TierError> {
        self.running
            .as_ref()
            .map(|running| &*running.shared)
            .ok_or_else(TierError::closed)
    }

    /// Buffers a change, and waits for its commit if a crash could otherwise bring back an older value.
    fn change(&self, key: &[u8], new: Option<Entry>) -> Result<(), TierError> {
        let Shared { buffer, store, .. } = self.shared()?;
        let buffered = buffer.get(key)?;
        let committed = store.get(key);
        if buffered.is_none() {
            match (&committed, &new) {
                (Ok(None), None) => return Ok(()),
                (Ok(Some(old)), Some(new)) if new.repeats(old) => return Ok(()),
                _ => {}
            }
        }
        let harmless = match (&committed, &new) {
            (Ok(None), _) => true,
            (Ok(Some(old)), Some(new)) => new.extends(old),
            _ => false,
        };
        let overtaken = match (self.settings.role, harmless) {
            (TierRole::Overflow, _) => Overtaken::Nothing,
            (_, false) => Overtaken::Committed,
            (_, true) if buffered.is_some() => Overtaken::Buffered,
            (_, true) => Overtaken::Nothing,
        };
        buffer.push(key, Change::from(new), overtaken)
    }
}

impl Tier for DiskTier {
    fn open(&mut self, context: TierContext) -> Result<(), TierError> {
        let settings = &self.settings;
        if settings.sweep_interval.is_zero() {
            let message = "sweep_interval is 0s; give it a positive duration, such as two minutes";
            return Err(TierError::new(TierErrorKind::Setting, message));
        }
        let store = Store::open(settings, Millis::of(context.now()))?;
        // A batch needs room in the file beside the pages that it replaces.
        let share = settings.maximum_bytes.map_or(u64::MAX, |bytes| bytes / 4);
        let buffer = Buffer::new(settings.write_buffer_bytes.min(share));
        let shared = Arc::new(Shared {
            buffer,
            store,
            context,
        });
        let (for_writer, interval) = (Arc::clone(&shared), settings.sweep_interval);
        let writer = thread::Builder::new()
            .name("cache-disk".to_owned())
            .spawn(move || writer::run(&for_writer, interval))
            .map_err(|error| file::io_error(&self.path(), &error))?;
        self.running = Some(Running {
            shared,
            writer: Mutex::new(Some(writer)),
        });
        Ok(())
    }

    fn role(&self) -> TierRole {
        self.settings.role
    }

    fn get(&self, key: &[u8]) -> Result<Option<Record>, TierError> {
        let Shared {
            buffer,
            store,
            context,
        } = self.shared()?;
        let entry = match buffer.get(key)? {
            Some(Change::Put(entry)) => Some(Entry::clone(&entry)),
            Some(Change::Remove) => None,
            None => store.get(key)?,
        };
        Ok(entry.and_then(|entry| entry.into_record(|| Millis::of(context.now()))))
    }

    fn put(&self, key: &[u8], record: Record) -> Result<(), TierError> {
        let entry = Entry::new(record, Millis::of(self.shared()?.context.now()));
        let fits = entry::cost(key, entry.value.len())
            <= self
                .settings
                .maximum_bytes
                .unwrap_or(u64::MAX)
                .min(entry::LARGEST);
        self.change(key, fits.then_some(entry))
    }

    fn remove(&self, key: &[u8]) -> Result<(), TierError> {
        self.change(key, None)
    }

    fn clear(&self) -> Result<(), TierError> {
        self.shared()?.buffer.clear()
    }

    fn keys(&self) -> Result<Option<Vec<Vec<u8>>>, TierError> {
        let shared = self.shared()?;
        let now = Millis::of(shared.context.now());
        // The buffer first, since changes move from there to the store.
        let pending = shared.buffer.pending()?;
        let mut keys = shared.store.keys(now)?;
        keys.retain(|key| pending.get(key).is_none());
        for (key, change) in pending.in_order() {
            if matches!(change, Change::Put(entry) if now < entry.deadline()) {
                keys.push(key.to_vec());
            }
        }
        Ok(Some(keys))
    }

    fn flush(&self) -> Result<(), TierError> {
        self.shared()?.buffer.flush()
    }

    fn close(&self) -> Result<(), TierError> {
        self.running.as_ref().map_or(Ok(()), Running::stop)
    }

    fn is_available(&self) -> bool {
        self.shared().is_ok_and(|shared| shared.buffer.is_working())
    }

    fn size(&self) -> Option<TierSize> {
        self.shared().ok().map(|shared| shared.store.size())
    }
}

impl Running {
    fn stop(&self) -> Result<(), TierError> {
        self.shared.buffer.close();
        // Held across the join, so that no caller returns while the file is still locked.
        let mut writer = lock(&self.writer);
        writer.take().map_or(Ok(()), |writer| {
            let panicked = |_| {
                Err(TierError::new(
                    TierErrorKind::Io,
                    "the disk writer panicked",
                ))
            };
            writer.join().unwrap_or_else(panicked)
        })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Err(error) = self.stop() {
            log::warn!("closing a disk tier failed: {error}");
        }
    }
}

impl fmt::Debug for DiskTier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("DiskTier").field(&self.settings).finish()
    }
}
