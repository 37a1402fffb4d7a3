//! How full some memory is, and the reading of the kernel's files that tell.

use std::path::Path;
use std::{fs, io};

/// The memory that cannot be reclaimed, and the most that there may be, in one unit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Usage {
    pub(super) used: u64,
    pub(super) limit: u64,
}

impl Usage {
    /// The whole machine's, in the file system that starts at `root`.
    pub(super) fn of_machine(root: &Path) -> io::Result<Self> {
        let path = root.join("proc/meminfo");
        let failure = |kind, problem: &dyn std::fmt::Display| {
            let path = path.display();
            let mend = "mount /proc, or give soft_values a MemoryGauge of your own";
            io::Error::new(kind, format!("cannot read {path}: {problem}; {mend}"))
        };
        let text = read(&path).map_err(|error| failure(error.kind(), &error))?;
        let figure = |name| {
            let missing = || failure(io::ErrorKind::InvalidData, &format!("it has no {name}"));
            field(&text, name).ok_or_else(missing)
        };
        let limit = figure("MemTotal")?;
        let used = limit.saturating_sub(figure("MemAvailable")?);
        Ok(Self { used, limit })
    }

    /// From 0 to 1.
    pub(super) fn fullness(self) -> f64 {
        (self.used as f64 / self.limit.max(1) as f64).min(1.0)
    }
}

/// Some unrelated mount's name may be in any encoding, so this does not insist on UTF-8.
pub(super) fn read(path: &Path) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(path)?).into_owned())
}

/// The number on the line `name 123` or `name: 123 kB`.
pub(super) fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        let is_named = words.next()?.trim_end_matches(':') == name;
        is_named.then(|| words.next()?.parse().ok())?
    })
}
