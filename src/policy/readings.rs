//! The paths that a chain of proxies and frameworks may make of one with odd separators.

use std::collections::BTreeSet;

use percent_encoding::percent_decode_str;

use super::fold::without_parameters;

/// Real paths have a handful. The limit bounds the work that one request can cause.
const MAX_READINGS: usize = 64;

/// Each path that these steps lead to, in any order and number: decoding, taking a backslash for a
/// slash, cutting off `;parameters`, and taking what follows a leading `//` for a host. It is `None`
/// if there are too many.
pub(super) fn readings(path: &str) -> Option<BTreeSet<String>> {
    let (mut found, mut pending) = (BTreeSet::new(), vec![path.to_owned()]);
    while let Some(path) = pending.pop() {
        if found.contains(&path) {
            continue;
        }
        if found.len() == MAX_READINGS {
            return None;
        }
        pending.push(percent_decode_str(&path).decode_utf8_lossy().into());
        pending.push(path.replace('\\', "/"));
        pending.push(Vec::from_iter(path.split('/').map(without_parameters)).join("/"));
        if let Some(rest) = path.strip_prefix("//") {
            let after_host =
                |rest: &str| rest.find('/').map_or("/", |slash| &rest[slash..]).to_owned();
            pending.extend([after_host(rest), after_host(rest.trim_start_matches('/'))]);
        }
        found.insert(path);
    }
    Some(found)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_of_decoding_and_cutting_matters() {
        let all = readings("/a;x%2Fb").unwrap();
        assert_eq!(Vec::from_iter(all), ["/a", "/a/b", "/a;x%2Fb", "/a;x/b"]);
    }

    #[test]
    fn a_leading_double_slash_may_start_a_host() {
        assert!(readings("/%5Cexample.com/admin").unwrap().contains("/admin"));
    }
}
