//! The other resources that a WebDAV request names in its headers.

use super::Reading;
use crate::access::{Denial, Matched, Route, Target, host_name};
use crate::config::Config;

impl<'a> Reading<'a> {
    pub(super) fn read_destination(
        &self,
        config: &'a Config,
        from: &Route,
        host: &str,
    ) -> Result<Option<Matched<'a>>, Denial> {
        let mut values = self.headers.get_all("destination").iter();
        let Some(value) = values.next() else { return Ok(None) };
        let text = value.to_str().ok().filter(|_| values.next().is_none());
        let matched = text.map_or(Ok(None), |text| locate(config, from, host, text))?;
        matched.map(Some).ok_or(Denial::Ambiguous(
            "the Destination must be one path or URL of this app, on a route",
        ))
    }

    /// An `If` header can test any resource, and the answer would tell of another board's.
    pub(super) fn check_conditions(
        &self,
        config: &'a Config,
        from: &Route,
        host: &str,
    ) -> Result<(), Denial> {
        let foreign =
            Denial::Ambiguous("the If header is malformed, or names a resource on another board");
        for value in self.headers.get_all("if") {
            for tag in value.to_str().ok().and_then(resource_tags).ok_or(foreign.clone())? {
                let named = locate(config, from, host, tag)?.ok_or(foreign.clone())?;
                let mut judged = self.matched().into_iter().chain(&self.second);
                if !judged.any(|judged| judged.place() == named.place()) {
                    return Err(foreign);
                }
            }
        }
        Ok(())
    }
}

/// Each `<…>` outside parentheses; one inside is a lock token. Nothing if any of it is unclosed.
fn resource_tags(mut rest: &str) -> Option<Vec<&str>> {
    let (mut tags, mut in_list) = (Vec::new(), false);
    while let Some(at) = rest.find(['<', '[', '(', ')']) {
        let (mark, after) = rest[at..].split_at(1);
        rest = match (mark, in_list) {
            ("(", false) | (")", true) => {
                in_list = !in_list;
                after
            }
            ("<", _) => {
                let (tag, after) = after.split_once('>')?;
                tags.extend((!in_list).then_some(tag));
                after
            }
            ("[", true) => after.split_once(']')?.1,
            _ => return None,
        };
    }
    (!in_list).then_some(tags)
}

/// Nothing for a reference that leaves the host or the upstream, or is on no route.
fn locate<'a>(
    config: &'a Config,
    from: &Route,
    host: &str,
    reference: &'a str,
) -> Result<Option<Matched<'a>>, Denial> {
    let mut path = reference;
    if let Some(rest) = reference.strip_prefix("http://").or(reference.strip_prefix("https://")) {
        let authority;
        (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        if host_name(authority).is_none_or(|named| named != host) {
            return Ok(None);
        }
    }
    let matched = config.router.find(host, &Target::parse(path.as_bytes())?)?;
    Ok(matched.filter(|to| to.route.upstream == from.upstream && to.route.mcp.is_none()))
}
