//! From a tier's name to its file's. Distinct names, and distinct copies of one, get distinct files.

use std::path::{Path, PathBuf};

use crate::escape::escape;

/// The most characters in a tier's name.
pub(super) const LONGEST_NAME: usize = 255;
/// The limit of the common file systems, in bytes.
const LONGEST_FILE_NAME: usize = 255;
/// How much of a long name is kept, for people to recognise it by.
const KEPT: usize = 120;

/// Caches that overflow under one name at one time have a copy each, counted from 1.
pub(super) fn path(folder: &Path, name: &str, copy: u32) -> PathBuf {
    // Capitals are escaped too, since many file systems ignore case. So are `~` and `+`.
    let keep = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.');
    let escaped = escape(name, keep);
    let file_name = |stem: &str| match copy {
        1 => format!("cache-{stem}.tier"),
        _ => format!("cache-{stem}~{copy}.tier"),
    };
    let mut file = file_name(&escaped);
    if file.len() > LONGEST_FILE_NAME {
        file = file_name(&abridge(&escaped, name));
    }
    folder.join(file)
}

/// A disk tier's name for a cache's, which may be of any length.
#[must_use]
pub fn disk_tier_name(cache_name: &str) -> String {
    if cache_name.chars().count() > LONGEST_NAME {
        abridge(cache_name, cache_name)
    } else {
        cache_name.to_owned()
    }
}

fn abridge(text: &str, name: &str) -> String {
    let start: String = text.chars().take(KEPT).collect();
    format!("{start}+{}", sha1_smol::Sha1::from(name).digest())
}
