//! The tier's file: one page of ours, then a redb database.
//!
//! The page tells our files from others' before anything is written, carries the format's version, and
//! says whether the contents may outlive the process. Files are emptied, but never deleted.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use redb::backends::FileBackend;
use redb::{BackendError, StorageBackend};

use super::Settings;
use crate::escape::escape;
use crate::{TierError, TierErrorKind};

const MAGIC: &[u8; 16] = b"cache-tiers\r\n\x1a\n\0";
const VERSION: u32 = 1;
const CONTENTS_AT: usize = MAGIC.len() + 4;
const PAGE: u64 = 4096;
/// The limit of the common file systems.
const LONGEST_FILE_NAME: usize = 255;

/// Whether the next opening may trust the database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Contents {
    /// An overflow store, one that is being created, or one that missed an invalidation.
    Scratch = b'S' as isize,
    Kept = b'K' as isize,
}

/// Capitals are escaped too, since many file systems ignore case.
fn file_name(name: &str) -> String {
    let keep = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.');
    format!("cache-{}.tier", escape(name, keep))
}

pub(super) fn path(settings: &Settings) -> PathBuf {
    settings.folder.join(file_name(&settings.name))
}

pub(super) fn io_error(path: &Path, error: &io::Error) -> TierError {
    TierError::new(
        TierErrorKind::Io,
        format_args!("{}: {error}", path.display()),
    )
}

pub(super) fn damaged(path: &Path, detail: &str) -> TierError {
    let path = path.display();
    let message = format!("{path} is damaged ({detail}); delete it to start with an empty cache");
    TierError::new(TierErrorKind::Damaged, message)
}

/// A file that is known to be ours, locked against other processes until it is dropped.
pub(super) struct TierFile(File);

impl TierFile {
    pub(super) fn open(settings: &Settings) -> Result<(Self, Contents), TierError> {
        let (name, path) = (&settings.name, path(settings));
        let length = file_name(name).len();
        if length > LONGEST_FILE_NAME {
            let message = format!(
                "the name {name:?} makes a file name of {length} bytes, and the limit is \
                 {LONGEST_FILE_NAME}; give the disk tier a shorter name"
            );
            return Err(TierError::new(TierErrorKind::Setting, message));
        }
        fs::create_dir_all(&settings.folder).map_err(|error| io_error(&settings.folder, &error))?;
        // Reading a pipe would never end, a device would swallow the header, and a link leads out of
        // the folder.
        if fs::symlink_metadata(&path).is_ok_and(|found| !found.is_file()) {
            return Err(not_ours(&path));
        }
        let mut options = OpenOptions::new();
        options.read(true).write(true).create(true).truncate(false);
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        let file = options
            .open(&path)
            .map_err(|error| io_error(&path, &error))?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(io_error(&path, &error)),
            Err(TryLockError::WouldBlock) => {
                let message = format!(
                    "{} is in use by another process or cache; close that one, or choose another \
                     folder or name",
                    path.display()
                );
                return Err(TierError::new(TierErrorKind::Locked, message));
            }
        }
        let file = Self(file);
        let header = file
            .read_or_write_header()
            .map_err(|error| io_error(&path, &error))?;
        let contents = parse_header(&path, &header)?;
        Ok((file, contents))
    }

    fn read_or_write_header(&self) -> io::Result<Vec<u8>> {
        let mut header = Vec::new();
        (&self.0)
            .take(CONTENTS_AT as u64 + 1)
            .read_to_end(&mut header)?;
        if header.is_empty() {
            header = [
                &MAGIC[..],
                &VERSION.to_le_bytes(),
                &[Contents::Scratch as u8],
            ]
            .concat();
            (&self.0).write_all(&header)?;
        }
        Ok(header)
    }

    /// Overwrites one byte, which works on a full disk too.
    pub(super) fn mark(&self, contents: Contents) -> io::Result<()> {
        (&self.0).seek(SeekFrom::Start(CONTENTS_AT as u64))?;
        (&self.0).write_all(&[contents as u8])?;
        self.0.sync_data()
    }

    /// Discards the database.
    pub(super) fn empty(&self) -> io::Result<()> {
        self.mark(Contents::Scratch)?;
        self.0.set_len(PAGE)
    }

    pub(super) fn database_len(&self) -> io::Result<u64> {
        Ok(self.0.metadata()?.len().saturating_sub(PAGE))
    }

    pub(super) fn backend(&self) -> io::Result<AfterHeader> {
        Ok(AfterHeader(FileBackend::new(self.0.try_clone()?)))
    }
}

impl Drop for TierFile {
    fn drop(&mut self) {
        // Closing is not enough: a child process that is being spawned shares the lock until its exec.
        let _ = self.0.unlock();
    }
}

fn unreadable(path: &Path, why: &str) -> TierError {
    let message = format!("{} {why}, or choose another folder or name", path.display());
    TierError::new(TierErrorKind::Format, message)
}

fn not_ours(path: &Path) -> TierError {
    unreadable(
        path,
        "is not a disk tier's file, and was left as it is; move it",
    )
}

fn parse_header(path: &Path, header: &[u8]) -> Result<Contents, TierError> {
    let rest = header.strip_prefix(MAGIC).ok_or_else(|| not_ours(path))?;
    let Some((&version, &[contents])) = rest.split_first_chunk() else {
        return Err(damaged(path, "it ends within its header"));
    };
    let version = u32::from_le_bytes(version);
    if version != VERSION {
        let why = format!(
            "is in format {version}, and this release reads format {VERSION}; upgrade, delete it"
        );
        return Err(unreadable(path, &why));
    }
    [Contents::Scratch, Contents::Kept]
        .into_iter()
        .find(|known| *known as u8 == contents)
        .ok_or_else(|| damaged(path, "its header is not valid"))
}

/// The part of the file that redb sees. It offers no locks, because the whole file is locked already.
#[derive(Debug)]
pub(super) struct AfterHeader(FileBackend);

impl StorageBackend for AfterHeader {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.len()?.saturating_sub(PAGE))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read(offset.saturating_add(PAGE), out)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.set_len(len.saturating_add(PAGE))
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        self.0.sync_data()
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.write(offset.saturating_add(PAGE), data)
    }
}
