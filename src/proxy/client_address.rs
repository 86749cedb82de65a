//! Who the client is, when a proxy that we trust stands between.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;

use crate::token::Addresses;

/// Reads `X-Forwarded-For` from the right, across repeated lines, for as long as each hop is
/// trusted. It is `None` if the hop that names the client wrote no address: then nobody is vouched for.
pub fn client_address(peer: IpAddr, trusted: &Addresses, headers: &HeaderMap) -> Option<IpAddr> {
    let mut client = peer;
    if !trusted.contains(client) {
        return Some(client);
    }
    let lines = headers.get_all("x-forwarded-for").into_iter().rev();
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let hop = std::str::from_utf8(hop).ok()?.trim_ascii();
        if hop.is_empty() {
            continue;
        }
        let with_port = || hop.parse::<SocketAddr>().map(|address| address.ip());
        client = hop.trim_matches(['[', ']']).parse().or_else(|_| with_port()).ok()?.to_canonical();
        if !trusted.contains(client) {
            break;
        }
    }
    Some(client)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_is_the_last_hop_that_is_not_trusted() {
        let client = |peer: &str, chain: &str| {
            let headers = HeaderMap::from_iter([(
                "x-forwarded-for".parse().unwrap(),
                chain.parse().unwrap(),
            )]);
            let found =
                client_address(peer.parse().unwrap(), &"10.0.0.0/8".parse().unwrap(), &headers);
            found.map_or("unknown".into(), |address| address.to_string())
        };
        assert_eq!(client("10.0.0.1", "198.51.100.1, 192.0.2.7:80, 10.0.0.2"), "192.0.2.7");
        assert_eq!(client("192.0.2.9", "10.0.0.2"), "192.0.2.9");
        assert_eq!(client("10.0.0.1", "192.0.2.7, hidden"), "unknown");
    }
}
