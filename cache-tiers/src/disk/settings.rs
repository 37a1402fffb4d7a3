//! A disk tier's options, as plain data.

use std::path::PathBuf;
use std::time::Duration;

use super::naming::LONGEST_NAME;
use crate::{TierError, TierErrorKind, TierRole};

#[derive(Clone, Debug)]
pub(super) struct Settings {
    pub(super) folder: PathBuf,
    pub(super) name: String,
    pub(super) role: TierRole,
    pub(super) maximum_entries: Option<u64>,
    pub(super) maximum_bytes: Option<u64>,
    pub(super) write_buffer_bytes: u64,
    pub(super) page_cache_bytes: u64,
    pub(super) sweep_interval: Duration,
    pub(super) lock_timeout: Duration,
}

impl Settings {
    pub(super) fn new(folder: PathBuf, name: String, role: TierRole) -> Self {
        Self {
            folder,
            name,
            role,
            maximum_entries: None,
            maximum_bytes: None,
            write_buffer_bytes: 8 << 20,
            page_cache_bytes: 32 << 20,
            sweep_interval: Duration::from_secs(120),
            lock_timeout: Duration::ZERO,
        }
    }

    pub(super) fn check(&self) -> Result<(), TierError> {
        let length = self.name.chars().count();
        let message = if self.sweep_interval.is_zero() {
            "sweep_interval is 0s; give it a positive duration, such as two minutes".to_owned()
        } else if length > LONGEST_NAME {
            format!(
                "the name has {length} characters, and the limit is {LONGEST_NAME}; give the disk \
                 tier a shorter name"
            )
        } else {
            return Ok(());
        };
        Err(TierError::new(TierErrorKind::Setting, message))
    }

    /// The size of one batch: half the buffer, since two exist at a time.
    pub(super) fn batch_bytes(&self) -> u64 {
        // A batch needs room in the file beside the pages that it replaces.
        let share = self.maximum_bytes.map_or(u64::MAX, |bytes| bytes / 4);
        (self.write_buffer_bytes.min(share) / 2).max(1)
    }
}
