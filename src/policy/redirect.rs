//! Where an OAuth client may have a person's browser sent.

use url::{Host, Url};

const MAX_BYTES: usize = 500;
/// A browser would run or open these itself, where an app's own scheme starts the app.
const UNSAFE_SCHEMES: [&str; 13] = [
    "about",
    "blob",
    "chrome",
    "data",
    "file",
    "filesystem",
    "ftp",
    "intent",
    "javascript",
    "vbscript",
    "view-source",
    "ws",
    "wss",
];

/// https, http on loopback, or an app's own scheme (RFC 8252, section 7).
pub fn is_usable_redirect(uri: &str) -> bool {
    let is_plain = uri.len() <= MAX_BYTES
        && uri.bytes().all(|byte| byte.is_ascii_graphic() && !b"\\#*".contains(&byte));
    is_plain
        && Url::parse(uri).is_ok_and(|url| match url.scheme() {
            _ if url.authority().contains('@') => false,
            // A browser would read `https:path` as a path of ours.
            scheme @ ("http" | "https") => {
                uri[scheme.len()..].starts_with("://") && (scheme == "https" || is_loopback(&url))
            }
            scheme => !UNSAFE_SCHEMES.contains(&scheme),
        })
}

/// Exactly, but a program on the person's own machine takes whichever port is free.
pub fn redirect_matches(registered: &str, asked: &str) -> bool {
    registered == asked
        || (is_usable_redirect(asked)
            && around_port(asked).is_some_and(|parts| Some(parts) == around_port(registered)))
}

/// The text before and after the port of a loopback URI, as it was written.
fn around_port(uri: &str) -> Option<(&str, &str)> {
    Url::parse(uri).ok().filter(is_loopback)?;
    let after_scheme = uri.strip_prefix("http://")?;
    let (authority, rest) =
        after_scheme.split_at(after_scheme.find(['/', '?']).unwrap_or(after_scheme.len()));
    let host = authority
        .trim_end_matches(|c: char| c.is_ascii_digit())
        .strip_suffix(':')
        .unwrap_or(authority);
    Some((host, if rest == "/" { "" } else { rest }))
}

/// Where the answer goes, as the consent page names it.
pub enum Recipient {
    Site(String),
    ThisComputer,
    App { scheme: String },
}

impl Recipient {
    pub fn of(redirect_uri: &str) -> Self {
        match Url::parse(redirect_uri) {
            Ok(url) if !matches!(url.scheme(), "http" | "https") => {
                Self::App { scheme: url.scheme().into() }
            }
            Ok(url) if is_loopback(&url) => Self::ThisComputer,
            Ok(url) => Self::Site(url.authority().into()),
            Err(_) => Self::Site(redirect_uri.into()),
        }
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_goes_by_https_to_loopback_or_to_an_app() {
        for uri in [
            "https://a.example/cb?x=1",
            "http://localhost/cb",
            "http://[::1]:1/",
            "cursor://anysphere.cursor-mcp/cb",
        ] {
            assert!(is_usable_redirect(uri), "{uri}");
        }
        for uri in [
            "http://a.example/cb",
            "JavaScript:alert(1)",
            "https://a.example/#x",
            "https://a@b.example/",
            "https:cb",
            "/cb",
        ] {
            assert!(!is_usable_redirect(uri), "{uri}");
        }
    }

    #[test]
    fn only_a_loopback_port_may_differ() {
        assert!(redirect_matches("http://localhost:8787/cb", "http://localhost:50123/cb"));
        assert!(!redirect_matches("http://localhost/cb", "http://127.0.0.1/cb"));
        assert!(!redirect_matches("http://localhost/cb", "http://localhost/cb/x"));
        assert!(!redirect_matches("https://a.example/cb", "https://a.example:444/cb"));
    }

    #[test]
    fn nothing_but_the_port_of_a_loopback_address_may_be_spelled_otherwise() {
        assert!(redirect_matches("http://[::1]/cb", "http://[::1]:5/cb"));
        assert!(!redirect_matches("http://127.0.0.1/cb", "http://127.1:5/cb"));
        assert!(!redirect_matches("http://127.0.0.1/cb", "http://127.0.0.1:5/x/../cb"));
    }
}
