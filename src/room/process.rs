//! What the system allows this process.

use std::fs::read_to_string;
use std::path::Path;
use std::sync::LazyLock;

use rlimit::Resource;

/// With this much memory or more, every cache has its full size.
const AMPLE_MEMORY: u64 = 2 << 30;

pub static LIMITS: LazyLock<ProcessLimits> = LazyLock::new(ProcessLimits::read);

#[derive(Debug, Clone, Copy)]
pub struct ProcessLimits {
    /// In bytes: the least of the machine's, its cgroups' and `RLIMIT_DATA`.
    pub memory: u64,
    /// `RLIMIT_DATA` also counts memory that is allocated and never written.
    pub counts_unwritten: bool,
}

impl ProcessLimits {
    fn read() -> Self {
        let machine = kilobytes("/proc/meminfo", "MemTotal:");
        let resident = machine.into_iter().chain(cgroup_limits()).min().unwrap_or(AMPLE_MEMORY);
        let data = Resource::DATA.get_soft().unwrap_or(u64::MAX);
        Self { memory: resident.min(data), counts_unwritten: data <= resident }
    }

    /// What the limit counts of threads' stacks, and of the allocator's pages that are mostly empty.
    pub fn unwritten(self) -> u64 {
        if self.counts_unwritten { 24 << 20 } else { 0 }
    }

    /// How much to allocate for a buffer of `bytes`. For each size in this range the allocator maps
    /// 4 MiB on each thread, where a larger buffer gets just its own.
    pub fn buffer_for(self, bytes: usize) -> usize {
        if self.counts_unwritten && (65 << 10..=512 << 10).contains(&bytes) {
            576 << 10
        } else {
            bytes
        }
    }

    /// An empty list with room for `count` items, so that it never grows through that range.
    pub fn list_for<T>(self, count: usize) -> Vec<T> {
        let each = size_of::<T>().max(1);
        Vec::with_capacity(self.buffer_for(count * each) / each)
    }

    /// How many rows to handle at once, so that their buffers stay below that range.
    pub fn rows_at_once(self, usual: usize) -> usize {
        if self.counts_unwritten { usual.min(200) } else { usual }
    }

    /// The bytes that count against the limit now. `None` where the system does not say.
    pub fn in_use(self) -> Option<u64> {
        kilobytes("/proc/self/status", if self.counts_unwritten { "VmData:" } else { "RssAnon:" })
    }

    /// The size of a cache that has `full` where memory is ample.
    pub fn scaled(self, full: u64) -> u64 {
        (full * (self.memory.min(AMPLE_MEMORY) >> 20) / (AMPLE_MEMORY >> 20)).max(1)
    }
}

/// How many files it may have open, once it has asked for all that it can get.
pub fn file_limit() -> u64 {
    // The usual soft limit is 1,024.
    rlimit::increase_nofile_limit(u64::MAX).or_else(|_| Resource::NOFILE.get_soft()).unwrap_or(1024)
}

fn kilobytes(file: &str, label: &str) -> Option<u64> {
    let text = read_to_string(file).ok()?;
    let amount = text.lines().find_map(|line| line.strip_prefix(label))?;
    amount.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

fn cgroup_limits() -> Vec<u64> {
    limits_under(
        Path::new("/sys/fs/cgroup"),
        &read_to_string("/proc/self/cgroup").unwrap_or_default(),
    )
}

/// Of its cgroup and of each above it, in either version. A container sees its own as the root.
fn limits_under(root: &Path, memberships: &str) -> Vec<u64> {
    let files = memberships.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (folder, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|it| it == "memory") => {
                (root.join("memory"), "memory.limit_in_bytes")
            }
            _ => return None,
        };
        let groups = Path::new(path.trim_start_matches('/')).ancestors();
        Some(groups.map(move |group| folder.join(group).join(file)))
    });
    files.flatten().filter_map(|file| read_to_string(file).ok()?.trim().parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_is_found_on_any_level_of_either_kind_of_cgroup() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("pods/one/memory.max", "max\n"),
            ("pods/memory.max", "134217728\n"),
            ("memory/memory.limit_in_bytes", "5000\n"),
        ] {
            let file = root.path().join(file);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, text).unwrap();
        }
        assert_eq!(limits_under(root.path(), "0::/pods/one\n"), [128 << 20]);
        assert_eq!(limits_under(root.path(), "3:cpu:/\n4:memory:/docker/abc\n"), [5000]);
        assert!(limits_under(root.path(), "0::/\n").is_empty());
    }
}
