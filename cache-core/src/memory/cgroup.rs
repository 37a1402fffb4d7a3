//! The memory limits of this process's control group and its ancestors, in versions 1 and 2.
//!
//! A group that has no limit, or whose files cannot be read, puts no pressure on the process.

use std::path::{Component, Path, PathBuf};

use super::usage::{Usage, field, read};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Version {
    One,
    Two,
}

/// Where a part of a hierarchy of groups appears in the file system.
#[derive(Clone, Debug)]
pub(super) struct Mount {
    version: Version,
    /// The group at the top of the mount. In a container it is often the container's own.
    top: PathBuf,
    folder: PathBuf,
}

fn lists_memory(names: &str) -> bool {
    names.split(',').any(|name| name == "memory")
}

/// Undoes the escapes of `mountinfo`.
fn unescape(path: &str) -> String {
    let escapes = [
        ("\\040", " "),
        ("\\011", "\t"),
        ("\\012", "\n"),
        ("\\134", "\\"),
    ];
    let undo = |path: String, (escape, plain)| path.replace(escape, plain);
    escapes.into_iter().fold(path.to_owned(), undo)
}

/// The mounts that may hold memory limits, in the file system that starts at `root`.
pub(super) fn mounts(root: &Path) -> Vec<Mount> {
    let parse = |line: &str| {
        let (place, kind) = line.split_once(" - ")?;
        let version = match kind.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => Version::Two,
            ["cgroup", _, options] if lists_memory(options) => Version::One,
            _ => return None,
        };
        let mut paths = place.split(' ').skip(3).map(unescape);
        Some(Mount {
            version,
            top: paths.next()?.into(),
            folder: root.join(paths.next()?.trim_start_matches('/')),
        })
    };
    let table = read(&root.join("proc/self/mountinfo")).unwrap_or_default();
    table.lines().filter_map(parse).collect()
}

/// The usage of each limited group that the process is in. It can be moved, so this looks afresh.
pub(super) fn usages(root: &Path, mounts: &[Mount]) -> Vec<Usage> {
    let memberships = read(&root.join("proc/self/cgroup")).unwrap_or_default();
    let mut usages = Vec::new();
    for mount in mounts {
        if let Some(own) = memberships.lines().find_map(|line| mount.own_group(line)) {
            usages.extend(own.ancestors().filter_map(|group| mount.usage(group)));
        }
    }
    usages
}

impl Mount {
    /// The path below this mount of the group on a line of `/proc/self/cgroup`.
    fn own_group<'a>(&self, line: &'a str) -> Option<&'a Path> {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let is_ours = match self.version {
            Version::One => lists_memory(controllers),
            Version::Two => controllers.is_empty(),
        };
        let group = Path::new(path).strip_prefix(&self.top).ok()?;
        // A group outside the process's namespace is written with `..`, and is not mounted here.
        let is_inside = !group.components().any(|part| part == Component::ParentDir);
        (is_ours && is_inside).then_some(group)
    }

    fn usage(&self, group: &Path) -> Option<Usage> {
        let folder = self.folder.join(group);
        // No limit is written as `max`.
        let number = |file| read(&folder.join(file)).ok()?.trim().parse::<u64>().ok();
        let (charged, limits, reclaimable): (_, &[_], &[_]) = match self.version {
            Version::One => (
                "memory.usage_in_bytes",
                &["memory.limit_in_bytes"],
                &["total_active_file", "total_inactive_file"],
            ),
            Version::Two => (
                "memory.current",
                &["memory.max", "memory.high"],
                &["active_file", "inactive_file", "slab_reclaimable"],
            ),
        };
        let own_limit = limits.iter().copied().filter_map(number).min()?;
        let stat = read(&folder.join("memory.stat")).ok()?;
        // Version 1 also tells of the limits of ancestors that are not mounted.
        let inherited = field(&stat, "hierarchical_memory_limit");
        let reclaimable = reclaimable.iter().filter_map(|name| field(&stat, name));
        Some(Usage {
            used: reclaimable.fold(number(charged)?, u64::saturating_sub),
            limit: own_limit.min(inherited.unwrap_or(u64::MAX)),
        })
    }
}
