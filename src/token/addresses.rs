//! Lists of IP addresses and CIDR ranges.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use crate::string_types::{Invalid, invalid, string_type};

/// One address or range. It prints as it was written: `10.0.0.1` gains no `/32`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Network {
    range: IpNet,
    bare: bool,
}

impl FromStr for Network {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        let wrong = || invalid!("{text:?} is not an IP address or a CIDR range such as 10.0.0.0/8");
        let (address, length) = text.split_once('/').map_or((text, None), |(a, l)| (a, Some(l)));
        // The standard parser refuses `010.0.0.1`, which some tools read as octal.
        let address: IpAddr = address.parse().map_err(|_| wrong())?;
        let range = match length {
            None => IpNet::from(address),
            Some(length) => {
                IpNet::new(address, length.parse().map_err(|_| wrong())?).map_err(|_| wrong())?
            }
        };
        // Clients are compared in their IPv4 form, so `::ffff:10.0.0.1` must be too.
        let range = match (range, address.to_canonical()) {
            (IpNet::V6(mapped), IpAddr::V4(address)) if mapped.prefix_len() >= 96 => {
                Ipv4Net::new(address, mapped.prefix_len() - 96).map_err(|_| wrong())?.into()
            }
            _ => range,
        };
        Ok(Self { range, bare: length.is_none() })
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.bare { self.range.addr().fmt(f) } else { self.range.fmt(f) }
    }
}

string_type!(Network);

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Addresses(pub Vec<Network>);

impl Addresses {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.range.contains(&address.to_canonical()))
    }

    /// As a token's list: empty means any. An unknown client is on no list.
    pub fn allows(&self, client: Option<IpAddr>) -> bool {
        self.is_empty() || client.is_some_and(|address| self.contains(address))
    }

    /// Whether every client that `other` allows is allowed here too.
    pub fn covers(&self, other: &Self) -> bool {
        let covered = |inner: &Network| self.0.iter().any(|n| n.range.contains(&inner.range));
        self.is_empty() || (!other.is_empty() && other.0.iter().all(covered))
    }
}

impl fmt::Display for Addresses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Network::to_string).collect::<Vec<_>>().join(" "))
    }
}

impl FromStr for Addresses {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let entries = text.split([' ', ',', '\n', '\r', '\t']).filter(|entry| !entry.is_empty());
        entries.map(str::parse).collect::<Result<_, _>>().map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_list_allows_anyone_and_any_other_needs_a_known_address() {
        let office: Addresses = "10.0.0.0/8, 2001:db8::1".parse().unwrap();
        assert!(
            office.allows("::ffff:10.1.2.3".parse().ok())
                && !office.allows("11.0.0.1".parse().ok())
        );
        assert!(Addresses::default().allows(None) && !office.allows(None));
        assert!(!office.covers(&Addresses::default()));
    }
}
