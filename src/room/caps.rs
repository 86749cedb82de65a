//! The caps that fit the process's limits. `docs/operations.md` has the whole sum.

use super::process::ProcessLimits;

/// For the program's own data, its threads and its connections to the store.
const OWN_MEMORY: u64 = 32 << 20;

const OWN_FILES: u64 = 64;
/// A connection with an ordinary request under way, and that request's connection to the app.
const CONNECTION_BYTES: u64 = 40 << 10;
const TLS_BYTES: u64 = 40 << 10;
/// Pingora allocates this for an answer's body, however little of it is written.
const UNWRITTEN_BYTES: u64 = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Caps {
    /// Also the cap on requests under way, of which HTTP/2 has several on a connection.
    pub connections: usize,
    pub bytes: usize,
    /// For connections and requests together, since a request has a connection to the app.
    pub files: usize,
}

impl Caps {
    pub fn fitting(limits: ProcessLimits, files: u64, has_tls: bool) -> Self {
        let own = OWN_MEMORY + limits.unwritten();
        let free = limits.memory.saturating_sub(own).max(OWN_MEMORY / 2);
        let each = CONNECTION_BYTES
            + if has_tls { TLS_BYTES } else { 0 }
            + if limits.counts_unwritten { UNWRITTEN_BYTES } else { 0 };
        // The last fifth is for idle connections to the app, the lobby and the admin listener.
        let fifth = (files.saturating_sub(OWN_FILES) / 5).clamp(4, u32::MAX.into());
        let fitted = |count: u64| usize::try_from(count).unwrap_or(usize::MAX / 2);
        Self {
            connections: fitted((free / 3 / each).min(3 * fifth).max(8)),
            bytes: fitted(free / 4),
            files: fitted(4 * fifth),
        }
    }

    /// The admin listener has room of its own, so that no caller can fail a probe.
    pub fn for_admin(self) -> Self {
        Self {
            connections: (self.connections / 16).max(16),
            bytes: (self.bytes / 8).max(4 << 20),
            files: usize::MAX,
        }
    }

    /// How many connections past the cap can wait to be told so.
    pub fn lobby(self) -> usize {
        (self.connections / 8).max(16)
    }

    /// For all workers and upstreams together.
    pub fn idle_upstream_connections(self) -> usize {
        (self.connections / 4).min(self.files / 12)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caps_follow_whichever_limit_is_tighter() {
        let caps = |mebibytes: u64, files, has_tls| {
            let limits = ProcessLimits { memory: mebibytes << 20, counts_unwritten: false };
            let Caps { connections, bytes, .. } = Caps::fitting(limits, files, has_tls);
            (connections, bytes >> 20)
        };
        assert_eq!(caps(128, 1 << 20, false), (819, 24));
        assert_eq!(caps(128, 1 << 20, true), (409, 24));
        assert_eq!(caps(128, 1024, false), (576, 24));
        assert_eq!(caps(8192, u64::MAX, false), (69_632, 2040));
        assert_eq!(caps(0, 0, false), (12, 4));
    }
}
