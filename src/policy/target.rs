//! A request's target, read in every way that an app might read it.

pub(super) mod fold;

use std::borrow::Cow;

use fold::{Folded, StrayBytes, normalize};
use percent_encoding::percent_decode_str;

use super::Denial;
use crate::unescape::{Unescaped, unescape};

pub struct Target<'a> {
    pub path: &'a str,
    pub query: &'a str,
    pub(super) segments: Vec<Segment<'a>>,
    pub(super) trailing_slash: bool,
}

pub(super) struct Segment<'a> {
    pub raw: &'a str,
    /// What the most forgiving app would take it for; see [`loosen`].
    pub loose: Cow<'a, str>,
    /// Nothing for ASCII.
    folded: Option<Box<Folded>>,
}

impl<'a> Target<'a> {
    pub fn parse(target: &'a [u8]) -> Result<Self, Denial> {
        let refuse = |why| Err(Denial::Ambiguous(why));
        let Ok(target) = std::str::from_utf8(target) else {
            return refuse("the target holds bytes that are not UTF-8; percent-encode them");
        };
        let (path, query) = target.split_once(['?']).unwrap_or((target, ""));
        let Some(rest) = path.strip_prefix('/') else {
            return refuse("the target must start with /");
        };
        if query
            .contains(|c: char| c.is_ascii_control() || matches!(c, ' ' | '#' | '"' | '<' | '>'))
        {
            return refuse(
                "the query holds a space, a control character or one of # \" < >; percent-encode it",
            );
        }
        let mut segments = Vec::with_capacity(8);
        // An array makes `split` scan plainly, which on short text beats its setting up a search.
        for raw in rest.split_terminator(['/']) {
            segments.push(Segment::parse(raw).map_err(Denial::Ambiguous)?);
        }
        Ok(Self { path, query, segments, trailing_slash: rest.ends_with('/') })
    }

    /// Refuses a query that tells the app to run another method, as `?_method=DELETE` does.
    pub fn check_method_override(&self, method: &str) -> Result<(), Denial> {
        match !self.query.is_empty() && self.overrides_method(method) {
            true => {
                Err(Denial::Ambiguous("the query names another method; send that method instead"))
            }
            false => Ok(()),
        }
    }

    fn overrides_method(&self, method: &str) -> bool {
        let pairs = self.query.split(';').flat_map(|part| form_urlencoded::parse(part.as_bytes()));
        pairs.filter(|(_, value)| !value.eq_ignore_ascii_case(method)).any(|(name, _)| {
            // PHP reads `.method` as `_method`, and drops leading spaces and a trailing `[]`.
            let name = name.trim_start().split(['[', '\0']).next().unwrap_or_default();
            let name = name.to_ascii_lowercase().replace(['.', '-', '$'], "_");
            let name = name.strip_prefix('x').unwrap_or(&name);
            matches!(
                name,
                "_method"
                    | "_httpmethod"
                    | "_http_method"
                    | "_http_method_override"
                    | "_method_override"
            )
        })
    }
}

impl<'a> Segment<'a> {
    fn parse(raw: &'a str) -> Result<Self, &'static str> {
        let plain = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
        if !raw.is_empty() && raw.bytes().all(plain) {
            return Ok(Self { raw, loose: raw.into(), folded: None });
        }
        let is_escape =
            |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
        if !raw.split('%').skip(1).all(is_escape) {
            return Err("the path holds a % that starts no escape");
        }
        if raw.contains(|c: char| c.is_ascii_control() || matches!(c, ' ' | '#' | '`' | '<' | '>'))
        {
            return Err(
                "the path holds a space, a control character or one of # ` < >; percent-encode it",
            );
        }
        let Unescaped { bytes, fully } = unescape(raw.as_bytes());
        if !fully {
            return Err("the path is percent-encoded too many times");
        }
        let decoded = String::from_utf8_lossy(&bytes);
        if decoded.contains(['\\', '\0']) {
            return Err("the path holds a backslash or a NUL");
        }
        if decoded.split('/').any(is_dots) {
            return Err("the path holds a . or .. segment");
        }
        if without_parameters(&decoded).is_empty() {
            return Err("the path holds an empty segment");
        }
        let loose = decoded.split('/').map(loosen).collect::<Vec<_>>().join("/");
        let folded = (!bytes.is_ascii()).then(|| Folded::of(&bytes).map(Box::new)).transpose()?;
        Ok(Self { raw, loose: loose.into(), folded })
    }

    /// Whether some app makes more of it than [`Self::loose`] shows, or skips it.
    pub fn is_unusual(&self) -> bool {
        self.folded.is_some() || self.loose.is_empty()
    }

    /// Whether some app reads nothing but slashes in it.
    pub fn is_blank(&self) -> bool {
        let readings = [StrayBytes::Dropped, StrayBytes::Latin1];
        readings.into_iter().any(|stray| self.folded(stray).trim_matches('/').is_empty())
    }

    pub fn has_stray_bytes(&self) -> bool {
        self.folded.as_ref().is_some_and(|folded| folded.has_stray_bytes())
    }

    pub fn folded(&self, stray: StrayBytes) -> &str {
        self.folded.as_ref().map_or(&self.loose, |folded| folded.text(stray))
    }

    pub fn decoded(&self) -> Option<Cow<'a, str>> {
        percent_decode_str(self.raw).decode_utf8().ok()
    }

    pub fn has_encoded_slash(&self) -> bool {
        self.raw.contains('%') && self.loose.contains('/')
    }

    /// Whether a piece of it, such as `...`, is a segment to one app and nothing to another.
    pub fn has_faint_piece(&self) -> bool {
        let is_faint = |piece: &str| !piece.is_empty() && loosen(piece).is_empty();
        decode_fully(self.raw).is_none_or(|decoded| decoded.split('/').any(is_faint))
    }

    /// The segment as an id, if every app would read the same one.
    pub fn as_id(&self) -> Option<Cow<'a, str>> {
        if self.folded.is_none() && !self.raw.contains(['%', ';']) {
            return Some(self.raw.into());
        }
        let id = self.decoded()?;
        // Everyday Thai and Persian change under normalisation too, and such ids must still work.
        let normalized = normalize(&id);
        let ascii = |text: &str| String::from_iter(text.chars().filter(char::is_ascii));
        let is_stable =
            normalized == id || (!normalized.is_ascii() && ascii(&normalized) == ascii(&id));
        let is_settled = id.trim_matches(is_trimmed) == id && is_stable;
        (!self.raw.contains(';') && is_settled && decode_fully(self.raw)? == id).then_some(id)
    }
}

/// Folds away what some app ignores: `;parameters`, case, and trailing dots and spaces.
pub(super) fn loosen(decoded: &str) -> String {
    let text = without_parameters(decoded).trim_start_matches(is_trimmed);
    let text = text.trim_end_matches(|c| is_trimmed(c) || c == '.');
    // Both ways, since `ſ` and `ı` reach ASCII only through upper case.
    text.to_uppercase().to_lowercase()
}

/// Java's `trim` takes control characters too.
fn is_trimmed(c: char) -> bool {
    c.is_whitespace() || c.is_control()
}

fn is_dots(piece: &str) -> bool {
    matches!(without_parameters(piece).trim_matches(is_trimmed), "." | "..")
}

fn without_parameters(segment: &str) -> &str {
    segment.split(';').next().unwrap_or_default()
}

fn decode_fully(raw: &str) -> Option<String> {
    let Unescaped { bytes, fully } = unescape(raw.as_bytes());
    fully.then(|| String::from_utf8_lossy(&bytes).into())
}

/// A `Host` value as routes name it: lower case, with no port and no final dot.
pub fn host_name(host: &str) -> Option<Cow<'_, str>> {
    let (name, port) = match host.rsplit_once([':']) {
        Some((name, port)) if !port.ends_with(']') => (name, port),
        _ => (host, ""),
    };
    let fits = match name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => name.bytes().all(|b| b.is_ascii_alphanumeric() || matches!(b, b'-' | b'.' | b'_')),
    };
    let name = name.trim_end_matches('.');
    if !fits || name.is_empty() || !port.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let has_upper = name.bytes().any(|byte| byte.is_ascii_uppercase());
    Some(if has_upper { name.to_ascii_lowercase().into() } else { name.into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_refused_if_normalising_makes_another_of_it() {
        let is_id = |raw| Segment::parse(raw).unwrap().as_id().is_some();
        assert!(["b1", "café", "น้ำ", "می\u{200c}روم"].into_iter().all(is_id));
        assert!(!["b²", "ｂ1", "cafe\u{301}", "b\u{200b}1"].into_iter().any(is_id));
    }
}
