//! The counts, and the rule by which they are shared.
//!
//! A tenant is a credential, or an address that has none. One that is alone may hold seven eighths
//! of a cap. The rest is there for a second tenant, whose coming keeps the first to half.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::caps::Caps;

/// For how long one request of another tenant's counts as others wanting in.
const WANTED_FOR: Duration = Duration::from_secs(10);
/// Each call wakes every request that lasts.
const SHED_EVERY: Duration = Duration::from_secs(1);

pub(super) type Tenant = dyn AsRef<Share> + Send + Sync;

/// What one tenant holds.
#[derive(Default)]
pub struct Share {
    pub(super) connections: AtomicUsize,
    held: [AtomicUsize; 2],
}

impl AsRef<Self> for Share {
    fn as_ref(&self) -> &Self {
        self
    }
}

#[derive(Clone, Copy)]
pub(super) enum Pool {
    Requests,
    Bytes,
}

pub struct Room {
    pub caps: Caps,
    pub(super) connections: AtomicUsize,
    /// Those past the cap that are being served all the same.
    pub(super) guests: AtomicUsize,
    used: [AtomicUsize; 2],
    wanted_at: [Mutex<Option<Instant>>; 2],
    shed_at: Mutex<Option<Instant>>,
    /// Tells a tenant with more than half to end requests.
    pub(super) crowded: Notify,
    addresses: Mutex<HashMap<Option<IpAddr>, Weak<Share>>>,
}

impl Room {
    pub fn new(caps: Caps) -> Arc<Self> {
        let (connections, guests, used, wanted_at, shed_at, crowded, addresses) =
            Default::default();
        Arc::new(Self { caps, connections, guests, used, wanted_at, shed_at, crowded, addresses })
    }

    /// Connections, requests under way, and bytes.
    pub fn in_use(&self) -> [usize; 3] {
        [&self.connections, &self.used[0], &self.used[1]].map(|count| count.load(Relaxed))
    }

    /// Forgets the addresses that hold nothing.
    pub fn sweep(&self) {
        self.addresses.lock().retain(|_, share| share.strong_count() > 0);
    }

    pub(super) fn share_of(&self, address: Option<IpAddr>) -> Arc<Share> {
        let network = address.map(network);
        let mut addresses = self.addresses.lock();
        let known = addresses.entry(network).or_default();
        known.upgrade().unwrap_or_else(|| {
            let share = Arc::default();
            *known = Arc::downgrade(&share);
            share
        })
    }

    /// Whether another connection fits beside these, with files left for its request.
    pub(super) fn has_place_beside(&self, connections: usize) -> bool {
        let (Caps { connections: most, files, .. }, requests) =
            (self.caps, self.used[Pool::Requests as usize].load(Relaxed));
        connections < most && connections + requests < files - files / 32
    }

    fn cap(&self, pool: Pool) -> usize {
        match pool {
            Pool::Requests => self
                .caps
                .connections
                .min(self.caps.files.saturating_sub(self.connections.load(Relaxed))),
            Pool::Bytes => self.caps.bytes,
        }
    }

    pub(super) fn is_over_half(&self, pool: Pool, share: &Share) -> bool {
        share.held[pool as usize].load(Relaxed) > self.cap(pool).div_ceil(2)
    }

    /// Returns whether it fitted. If not, nothing was added.
    #[inline]
    pub(super) fn add(&self, pool: Pool, share: Option<&Share>, amount: usize) -> bool {
        let total = self.used[pool as usize].fetch_add(amount, Relaxed) + amount;
        share.inspect(|share| _ = share.held[pool as usize].fetch_add(amount, Relaxed));
        let fits =
            total <= self.cap(pool).div_ceil(2) || self.fits_in_crowd(pool, share, amount, total);
        if !fits {
            self.remove(pool, share, amount);
        }
        fits
    }

    #[inline]
    pub(super) fn remove(&self, pool: Pool, share: Option<&Share>, amount: usize) {
        self.used[pool as usize].fetch_sub(amount, Relaxed);
        share.inspect(|share| _ = share.held[pool as usize].fetch_sub(amount, Relaxed));
    }

    #[cold]
    fn fits_in_crowd(
        &self,
        pool: Pool,
        share: Option<&Share>,
        amount: usize,
        total: usize,
    ) -> bool {
        let (cap, mut wanted_at) = (self.cap(pool), self.wanted_at[pool as usize].lock());
        let is_recent =
            |time: Option<Instant>, span| time.is_some_and(|time| time.elapsed() < span);
        match share {
            Some(share) if self.is_over_half(pool, share) => {
                return total <= cap - cap.div_ceil(8) && !is_recent(*wanted_at, WANTED_FOR);
            }
            Some(_) => *wanted_at = Some(Instant::now()),
            // It is counted again in a moment, when the gate knows whose it is. Only then can it
            // claim its share, so one such request may overshoot the cap.
            None => return total - amount <= cap,
        }
        let mut shed_at = self.shed_at.lock();
        if total > cap && !is_recent(*shed_at, SHED_EVERY) {
            *shed_at = Some(Instant::now());
            self.crowded.notify_waiters();
        }
        total <= cap
    }
}

/// What counts as one caller's address: an IPv6 customer has at least a /64.
pub fn network(client: IpAddr) -> IpAddr {
    match client.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}
