//! Who the client is, when a proxy that we trust stands between.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;

use crate::token::Addresses;

/// Reads `X-Forwarded-For` from the right, across repeated lines, for as long as each hop is
/// trusted. Nothing if the hop that names the client wrote no address: then nobody is vouched for.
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
        client = hop
            .trim_matches(['[', ']'])
            .parse()
            .or_else(|_| with_port())
            .ok()
            .as_ref()
            .map(IpAddr::to_canonical)?;
        if !trusted.contains(client) {
            break;
        }
    }
    Some(client)
}
