//! Values from the environment inside a URL.
//!
//! Only the text in the file says where a value lands. No URL parser is asked, since none takes
//! every form that Postgres does. A value that already fits its place keeps its meaning, so one
//! that is percent-encoded is not encoded twice.

use std::net::Ipv6Addr;

use percent_encoding::{percent_decode_str, utf8_percent_encode};

use super::Part;
use crate::string_types::URL_RESERVED;

enum Place {
    Credentials,
    Host,
    Parameter,
    /// The scheme, the path, or several parts at once.
    Elsewhere,
}

/// Encodes each value for its place. Returns a warning for each that may still be misread.
pub(super) fn encode_values(parts: &mut [Part]) -> Vec<String> {
    // With a plain letter for each value, what is left is the syntax that the file wrote.
    let outline = |parts: &[Part]| {
        String::from_iter(parts.iter().map(|part| match part {
            Part::Written(text) => text.as_str(),
            Part::Variable { .. } => "x",
        }))
    };
    let mut warnings = Vec::new();
    for index in 0..parts.len() {
        let (before, after) = (outline(&parts[..index]), outline(&parts[index + 1..]));
        let Part::Variable { name, value } = &mut parts[index] else { continue };
        let mut warn = |what| warnings.push(format!("${{{name}}} holds {what}"));
        // A SQLite URL is a file's name, in which nothing is decoded.
        let is_file = before.trim_start().starts_with("sqlite:");
        // The value began the query, so an `@` after it is not the one that ends the credentials.
        let opens_query = value.contains('?') && after.starts_with('&') && !before.contains('?');
        match if is_file || opens_query { Place::Elsewhere } else { place(&before, &after) } {
            Place::Credentials => *value = credentials(value),
            Place::Host if value.parse::<Ipv6Addr>().is_ok() => *value = format!("[{value}]"),
            // The folder of a Postgres socket.
            Place::Host if value.starts_with('/') && before.ends_with('@') => {
                *value = encoded(value);
            }
            Place::Parameter if !fits_a_query(value) => *value = encoded(value),
            Place::Parameter if value.contains('+') => {
                warn("a +, which may be read as a space; write %2B or %20");
            }
            Place::Host | Place::Elsewhere
                if !after.trim().is_empty()
                    && !after.starts_with('&')
                    && (value.contains('?') || (value.contains('#') && !is_file)) =>
            {
                warn("a ? or #, which ends the URL's path there");
            }
            _ => {}
        }
    }
    warnings
}

fn place(before: &str, after: &str) -> Place {
    if let Some((_, query)) = before.split_once('?') {
        let in_value = query.rsplit('&').next().is_some_and(|pair| pair.contains('='));
        return if in_value { Place::Parameter } else { Place::Elsewhere };
    }
    let authority = before.split_once("://").map(|(_, rest)| rest);
    let Some(authority) = authority.filter(|rest| !rest.contains(['/', '#'])) else {
        return Place::Elsewhere;
    };
    if after.split(['/', '?', '#']).next().is_some_and(|rest| rest.contains('@')) {
        Place::Credentials
    } else if authority.is_empty() || authority.ends_with(['@', ',']) {
        Place::Host
    } else {
        Place::Elsewhere
    }
}

/// A colon stays, since one variable may hold both the user and the password.
fn credentials(value: &str) -> String {
    let is_raw = value.contains(['/', '?', '#']) || !is_text_once_decoded(value);
    let each = value.split(':').map(|piece| match is_raw {
        true => encoded(piece),
        // URL parsers skip tabs and line breaks.
        false => {
            encoded(&percent_decode_str(&piece.replace(['\t', '\r', '\n'], "")).decode_utf8_lossy())
        }
    });
    Vec::from_iter(each).join(":")
}

/// A value may bring further parameters along, as `require&application_name=a` does.
fn fits_a_query(value: &str) -> bool {
    let is_parameter = |pair: &str| {
        let name = pair.split_once('=').map_or("", |(name, _)| name);
        !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-.[]".contains(&b))
    };
    !value.contains('#')
        && value.split('&').skip(1).all(is_parameter)
        && is_text_once_decoded(value)
}

fn is_text_once_decoded(value: &str) -> bool {
    percent_decode_str(value).decode_utf8().is_ok()
}

fn encoded(text: &str) -> String {
    utf8_percent_encode(text, URL_RESERVED).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::variables::split;

    fn filled(url: &str, value: &str) -> (String, usize) {
        let mut parts = split(url, |_| Ok(value.into())).unwrap();
        let warnings = encode_values(&mut parts);
        (parts.iter().map(Part::text).collect(), warnings.len())
    }

    #[test]
    fn a_value_is_encoded_for_its_place() {
        for (url, value, wanted) in [
            ("redis://:${V}@h", "a/b#c?d%41", "redis://:a%2Fb%23c%3Fd%2541@h"),
            ("postgres://u:${V}@h/d", "12/3", "postgres://u:12%2F3@h/d"),
            ("postgresql://u:${V}@/d?host=/s", "a@b,%", "postgresql://u:a%40b%2C%25@/d?host=/s"),
            ("postgres://u:${V}@a:1,b:2/d", "%ff", "postgres://u:%25ff@a:1,b:2/d"),
            ("https://u:${V}@h/keys", "a\\b", "https://u:a%5Cb@h/keys"),
            ("postgres://h/d?password=${V}&a=b", "x&y#z", "postgres://h/d?password=x%26y%23z&a=b"),
            ("postgres://u@${V}/d", "/run/pg", "postgres://u@%2Frun%2Fpg/d"),
            ("http://${V}:80", "fd00::1", "http://[fd00::1]:80"),
        ] {
            assert_eq!(filled(url, value), (wanted.into(), 0));
        }
    }

    #[test]
    fn a_value_that_fits_keeps_its_meaning() {
        for (url, value, warnings) in [
            ("${V}", "postgres://u:p%2F@h/d?a=b#c", 0),
            ("${V}&c=d", "postgres://h/d?a=b", 0),
            ("redis://:${V}@h", "a%2Fb", 0),
            ("redis://${V}@h", "user:password", 0),
            ("redis://${V}", ":p@h:1/2", 0),
            ("postgres://${V}?user=a@b", "h/d", 0),
            ("postgres://${V}&user=a@b", "h/d?sslmode=require", 0),
            ("postgres://h/${V}", "d?sslmode=require", 0),
            ("postgres://h/d?sslmode=${V}", "require&application_name=a", 0),
            ("http://[${V}]:80", "::1", 0),
            ("sqlite://${V}/a@b.db", "/a b/#c", 0),
            ("sqlite://${V}/a.db", "/a?b", 1),
            ("https://h/${V}/keys", "a#b", 1),
            ("https://h/keys?key=${V}", "a+b", 1),
        ] {
            assert_eq!(filled(url, value), (url.replace("${V}", value), warnings));
        }
    }
}
