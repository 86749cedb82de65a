//! The budgets of client addresses. They are kept apart, so that a flood of addresses can push out
//! only other addresses.

use std::net::IpAddr;
use std::sync::Arc;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::Budget;
use crate::room::network;

/// Past this many, the address that was seen longest ago is forgotten.
const MAX_ADDRESSES: u64 = 50_000;
/// Addresses are spread over this many keys, which bounds what they take of Redis's memory.
const SHARED_KEYS: u32 = 1 << 20;

pub struct Strangers(Cache<Option<IpAddr>, Arc<Budget>>);

impl Strangers {
    pub(super) fn new() -> Self {
        Self(
            Cache::builder()
                .max_capacity(crate::room::LIMITS.scaled(MAX_ADDRESSES))
                .eviction_policy(EvictionPolicy::lru())
                .build(),
        )
    }

    /// `hash` must be keyed by a secret of the fleet, so that nobody can choose whose key to share.
    /// Clients whose address is not known share one budget.
    pub fn budget(&self, client: Option<IpAddr>, hash: impl FnOnce(&str) -> u32) -> Arc<Budget> {
        let network = client.map(network);
        self.0.get_with(network, || {
            let text = network.map_or("unknown".into(), |address| address.to_string());
            Budget::new(format!("anonymous:{}", hash(&text) % SHARED_KEYS).into()).into()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ipv6_network_is_one_stranger_and_so_is_an_ipv4_address_in_either_form() {
        let same = |a: &str, b: &str| network(a.parse().unwrap()) == network(b.parse().unwrap());
        assert!(
            same("2001:db8:0:1::1", "2001:db8:0:1:ffff::2")
                && same("192.0.2.1", "::ffff:192.0.2.1")
        );
        assert!(
            !same("2001:db8:0:1::1", "2001:db8:0:2::1")
                && !same("::ffff:192.0.2.1", "::ffff:192.0.2.2")
        );
    }

    #[test]
    fn a_flood_of_addresses_takes_bounded_room() {
        let strangers = Strangers::new();
        for number in 0..MAX_ADDRESSES as u32 + 5000 {
            strangers.budget(Some(std::net::Ipv4Addr::from_bits(number).into()), |_| number);
        }
        strangers.0.run_pending_tasks();
        assert_eq!(strangers.0.entry_count(), MAX_ADDRESSES);
    }
}
