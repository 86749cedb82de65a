//! Imported keys in a query.

use std::borrow::Cow;

use crate::config::ImportFormat;

/// The key in each parameter that some app would take for the format's own.
pub(super) fn keys_in<'q>(
    format: &ImportFormat,
    query: &'q str,
) -> impl Iterator<Item = Cow<'q, str>> {
    let pieces = format.query.as_ref().map(|_| query.split(['&', ';']));
    pieces.into_iter().flatten().filter_map(move |piece| key_in(format, piece))
}

fn key_in<'q>(format: &ImportFormat, piece: &'q str) -> Option<Cow<'q, str>> {
    let (wanted, (name, value)) =
        (format.query.as_ref()?, form_urlencoded::parse(piece.as_bytes()).next()?);
    let folded = |name: &str| name.to_uppercase().replace(|it: char| !it.is_alphanumeric(), "");
    let root = name.trim_start_matches('[').split(['[', '\0']).next().unwrap_or_default();
    if ![&name, root].iter().any(|name| folded(name) == folded(wanted)) {
        return None;
    }
    match value.trim() {
        key if key.len() == value.len() => format.matches(key).then_some(value),
        key => format.matches(key).then(|| key.to_owned().into()),
    }
}

/// It is `None` if the query has none.
pub fn without_keys(formats: &[ImportFormat], query: &str) -> Option<String> {
    formats.iter().find_map(|format| keys_in(format, query).next())?;
    let is_kept = |piece: &&str| formats.iter().all(|format| key_in(format, piece).is_none());
    let pairs =
        query.split('&').map(|pair| Vec::from_iter(pair.split(';').filter(is_kept)).join(";"));
    Some(Vec::from_iter(pairs.filter(|pair| !pair.is_empty())).join("&"))
}
