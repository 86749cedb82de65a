//! Whether an address is on the public internet, by IANA's registries of special addresses.

use std::net::IpAddr;

use ipnet::IpNet;

const SPECIAL: [&str; 18] = [
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.0.0.0/24",
    "192.0.2.0/24",
    "192.88.99.0/24",
    "192.168.0.0/16",
    "198.18.0.0/15",
    "198.51.100.0/24",
    "203.0.113.0/24",
    "224.0.0.0/3",
    // Teredo and 6to4 wrap an IPv4 address, which may be a private one.
    "2001::/23",
    "2001:db8::/32",
    "2002::/16",
    "3fff::/20",
];

pub fn is_public(address: IpAddr) -> bool {
    let address = address.to_canonical();
    let is_in = |range: &str| range.parse::<IpNet>().map_or(true, |range| range.contains(&address));
    (address.is_ipv4() || is_in("2000::/3")) && !SPECIAL.into_iter().any(is_in)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_an_inner_address_is_public() {
        let inner = "127.0.0.1 0.0.0.0 10.1.2.3 169.254.169.254 100.100.100.200 255.255.255.255 :: ::1 fe80::1 fd00::1 \
            ::ffff:10.0.0.1 ::10.0.0.1 64:ff9b::a00:1 2002:a00:1:: ff02::1";
        assert!(inner.split_whitespace().all(|address| !is_public(address.parse().unwrap())));
        assert!(
            ["93.184.215.14", "::ffff:93.184.215.14", "2606:2800::1"]
                .iter()
                .all(|address| is_public(address.parse().unwrap()))
        );
    }
}
