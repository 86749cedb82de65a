//! A request's target, read in every way that an app might read it.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use super::Denial;
use super::fold::{
    Folded, InvalidUtf8, is_dots, is_trimmed, loosen, normalize, without_parameters,
};
use crate::scan::{all_bytes, is_digit, is_letter, is_within};
use crate::unescape::{Unescaped, unescape};

const OVERRIDES: [&str; 5] =
    ["_method", "_httpmethod", "_http_method", "_http_method_override", "_method_override"];

pub struct Target<'a> {
    pub path: &'a str,
    pub query: &'a str,
    pub(super) segments: Vec<Segment<'a>>,
    pub(super) trailing_slash: bool,
}

pub(super) struct Segment<'a> {
    pub raw: &'a str,
    /// The segment as the most lenient app reads it; see [`loosen`].
    pub loose: Cow<'a, str>,
    /// This is `None` for an ASCII segment, which needs no folding.
    folded: Option<Box<Folded>>,
    pub oddity: Option<Oddity>,
}

/// A spelling that apps split into segments in different ways.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Oddity {
    Backslash,
    /// Nothing, or nothing but `;parameters`.
    Empty,
    EncodedSlash,
}

impl Oddity {
    pub fn describe(self) -> &'static str {
        match self {
            Self::Backslash => "the path holds a backslash",
            Self::Empty => "the path holds an empty segment",
            Self::EncodedSlash => "the path holds an encoded slash",
        }
    }
}

impl<'a> Target<'a> {
    pub fn parse(target: &'a [u8]) -> Result<Self, Denial> {
        let refuse = |why| Err(Denial::Ambiguous(why));
        let Ok(target) = std::str::from_utf8(target) else {
            return refuse("the target holds bytes that are not UTF-8; percent-encode them");
        };
        let (path, query) = match memchr::memchr(b'?', target.as_bytes()) {
            Some(at) => (&target[..at], &target[at + 1..]),
            None => (target, ""),
        };
        let Some(rest) = path.strip_prefix('/') else {
            return refuse("the target must start with /");
        };
        if !all_bytes(query, |byte| (byte > b' ') & (byte != 0x7f) & (byte != b'#')) {
            return refuse(
                "the query holds a space, a control character or a #; percent-encode it",
            );
        }
        let mut segments = Vec::with_capacity(8);
        let (is_all_plain, mut unread) = (all_bytes(rest, |it| is_plain(it) | (it == b'/')), rest);
        // By hand, since `split` takes longer to set up than a segment takes to read.
        while !unread.is_empty() {
            let end = unread.bytes().position(|byte| byte == b'/').unwrap_or(unread.len());
            let raw = &unread[..end];
            segments.push(match !raw.is_empty() && (is_all_plain || all_bytes(raw, is_plain)) {
                true => Segment { raw, loose: raw.into(), folded: None, oddity: None },
                false => Segment::parse(raw).map_err(Denial::Ambiguous)?,
            });
            unread = unread.get(end + 1..).unwrap_or_default();
        }
        Ok(Self { path, query, segments, trailing_slash: rest.ends_with('/') })
    }

    pub(super) fn oddity(&self) -> Option<Oddity> {
        self.segments.iter().find_map(|segment| segment.oddity)
    }

    /// For a path that is on no route, and so has no setting that allows odd separators.
    pub(super) fn check_regular(&self) -> Result<(), Denial> {
        self.oddity().map_or(Ok(()), |oddity| Err(Denial::Ambiguous(oddity.describe())))
    }

    /// Our own endpoints take encoded slashes, which stand in a composite board id.
    pub fn check_for_endpoint(&self) -> Result<(), Denial> {
        let mut oddities = self.segments.iter().filter_map(|segment| segment.oddity);
        oddities
            .find(|oddity| *oddity != Oddity::EncodedSlash)
            .map_or(Ok(()), |oddity| Err(Denial::Ambiguous(oddity.describe())))
    }

    /// Refuses a query that tells the app to run another method, as `?_method=DELETE` does.
    pub fn check_method_override(&self, method: &str) -> Result<(), Denial> {
        if !self.query.is_empty() && self.overrides_method(method) {
            let why = "the query names another method; send that method instead";
            return Err(Denial::Ambiguous(why));
        }
        Ok(())
    }

    fn overrides_method(&self, method: &str) -> bool {
        // Each of these names has the word, so most queries need no decoding.
        let has_word =
            || self.query.as_bytes().windows(6).any(|it| it.eq_ignore_ascii_case(b"method"));
        if !self.query.contains('%') && !has_word() {
            return false;
        }
        let pairs = self.query.split(';').flat_map(|part| form_urlencoded::parse(part.as_bytes()));
        pairs.filter(|(_, value)| !value.eq_ignore_ascii_case(method)).any(|(name, _)| {
            // PHP reads `.method` as `_method`, and drops leading spaces and a trailing `[]`.
            let name = name.trim_start().split(['[', '\0']).next().unwrap_or_default();
            let name = name.to_ascii_lowercase().replace(['.', '-', '$'], "_");
            OVERRIDES.contains(&name.strip_prefix('x').unwrap_or(&name))
        })
    }
}

/// Every app reads a segment of these as it is.
fn is_plain(byte: u8) -> bool {
    is_within(byte, b'a', b'z') | is_digit(byte) | (byte == b'-') | (byte == b'_')
}

impl<'a> Segment<'a> {
    fn parse(raw: &'a str) -> Result<Self, &'static str> {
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
        if decoded.contains('\0') {
            return Err("the path holds a NUL");
        }
        if decoded.split(['/', '\\']).any(is_dots) {
            return Err("the path holds a . or .. segment");
        }
        let oddity = if decoded.contains('\\') {
            Some(Oddity::Backslash)
        } else if without_parameters(&decoded).is_empty() {
            Some(Oddity::Empty)
        } else {
            decoded.contains('/').then_some(Oddity::EncodedSlash)
        };
        let loose = decoded.split(['/', '\\']).map(loosen).collect::<Vec<_>>().join("/");
        let folded = (!bytes.is_ascii()).then(|| Folded::new(&bytes).map(Box::new)).transpose()?;
        Ok(Self { raw, loose: loose.into(), folded, oddity })
    }

    /// Whether some app would read it differently from [`Self::loose`], or skip it.
    pub fn needs_folding(&self) -> bool {
        self.folded.is_some() || self.loose.is_empty()
    }

    /// Whether some app reads nothing but slashes in it.
    pub fn is_blank(&self) -> bool {
        if !self.needs_folding() && self.oddity.is_none() {
            return false;
        }
        let readings = [InvalidUtf8::Dropped, InvalidUtf8::Latin1];
        let is_cut_off = |text: String| {
            without_parameters(&text).split(['/', '\\']).all(|piece| loosen(piece).is_empty())
        };
        readings.into_iter().any(|decoding| self.folded(decoding).trim_matches('/').is_empty())
            || (self.oddity.is_some() && decode_fully(self.raw).is_some_and(is_cut_off))
    }

    pub fn has_invalid_utf8(&self) -> bool {
        self.folded.as_ref().is_some_and(|folded| folded.has_invalid_utf8())
    }

    pub fn folded(&self, decoding: InvalidUtf8) -> &str {
        self.folded.as_ref().map_or(&self.loose, |folded| folded.text(decoding))
    }

    pub fn decoded(&self) -> Option<Cow<'a, str>> {
        percent_decode_str(self.raw).decode_utf8().ok()
    }

    /// Whether a piece of it, such as `...`, is a segment to one app and nothing to another.
    pub fn has_ignorable_piece(&self) -> bool {
        let is_ignorable = |piece: &str| !piece.is_empty() && loosen(piece).is_empty();
        decode_fully(self.raw).is_none_or(|decoded| decoded.split('/').any(is_ignorable))
    }

    /// Returns the segment as an id, or `None` if two apps could read different ids from it.
    pub fn as_id(&self) -> Option<Cow<'a, str>> {
        if self.oddity.is_some() {
            return None;
        }
        if self.folded.is_none() && all_bytes(self.raw, |byte| (byte != b'%') & (byte != b';')) {
            return Some(self.raw.into());
        }
        let id = self.decoded()?;
        // Everyday Thai and Persian change under normalisation too, and such ids must still work.
        let normalized = normalize(&id);
        let ascii = |text: &str| String::from_iter(text.chars().filter(char::is_ascii));
        let is_stable =
            normalized == id || (!normalized.is_ascii() && ascii(&normalized) == ascii(&id));
        let is_unambiguous = id.trim_matches(is_trimmed) == id && is_stable;
        (!self.raw.contains(';') && is_unambiguous && decode_fully(self.raw)? == id).then_some(id)
    }
}

fn decode_fully(raw: &str) -> Option<String> {
    let Unescaped { bytes, fully } = unescape(raw.as_bytes());
    fully.then(|| String::from_utf8_lossy(&bytes).into())
}

/// Returns a valid `Host` value as routes name it: in lower case, with no port or final dot.
pub fn host_name(host: &str) -> Option<Cow<'_, str>> {
    let (name, port) = match host.bytes().rposition(|byte| byte == b':') {
        Some(at) if !host.ends_with(']') => (&host[..at], &host[at + 1..]),
        _ => (host, ""),
    };
    let is_valid = match name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => all_bytes(name, |byte| is_plain(byte) | is_letter(byte) | (byte == b'.')),
    };
    let name = name.trim_end_matches('.');
    if !is_valid || name.is_empty() || !port.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let has_upper = !all_bytes(name, |byte| !is_within(byte, b'A', b'Z'));
    Some(if has_upper { name.to_ascii_lowercase().into() } else { name.into() })
}

/// Whether a route's `host`, which may be `*.example.com`, stands for this name.
pub fn host_matches(pattern: &str, host: &str) -> bool {
    match (pattern.strip_prefix("*."), host.split_once('.')) {
        (Some(parent), Some((label, rest))) => !label.is_empty() && rest == parent,
        _ => pattern == host,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_named_without_case_port_or_final_dot() {
        assert_eq!(host_name("App.Example.:8080").as_deref(), Some("app.example"));
        assert_eq!(host_name("[::1]:80").as_deref(), Some("[::1]"));
        assert_eq!(host_name("user@app.example"), None);
    }

    #[test]
    fn a_query_may_not_name_another_method() {
        let check = |target: &str| Target::parse(target.as_bytes())?.check_method_override("POST");
        assert!(check("/?_method=post&method=DELETE").is_ok());
        assert!(check("/?_method=DELETE").is_err() && check("/?a=1;.method[]=PUT").is_err());
    }
}
