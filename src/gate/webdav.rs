//! The other resources that a WebDAV request names in its headers.

use http::HeaderMap;

use crate::config::Config;
use crate::policy::{Denial, RouteMatch, Target, host_name};

pub struct References<'a, 'r> {
    pub config: &'a Config,
    pub headers: &'a HeaderMap,
    pub host: &'r str,
    /// The request's own route.
    pub from: &'r RouteMatch<'a>,
}

impl<'a> References<'a, '_> {
    pub fn destination(&self) -> Result<Option<RouteMatch<'a>>, Denial> {
        let mut values = self.headers.get_all("destination").iter();
        let Some(value) = values.next() else { return Ok(None) };
        let text = value.to_str().ok().filter(|_| values.next().is_none());
        let matched = text.map_or(Ok(None), |text| self.locate(text))?;
        matched.map(Some).ok_or(Denial::Ambiguous(
            "the Destination must be one path or URL of this app, on a route",
        ))
    }

    /// An `If` header can test any resource, and the answer would tell of another board's.
    pub fn check_conditions(&self, destination: Option<&RouteMatch<'a>>) -> Result<(), Denial> {
        let foreign =
            Denial::Ambiguous("the If header is malformed, or names a resource on another board");
        for value in self.headers.get_all("if") {
            for tag in value.to_str().ok().and_then(resource_tags).ok_or(foreign.clone())? {
                let named = self.locate(tag)?.ok_or(foreign.clone())?;
                let mut judged = [self.from].into_iter().chain(destination);
                if !judged.any(|judged| judged.names_the_same(&named)) {
                    return Err(foreign);
                }
            }
        }
        Ok(())
    }

    /// Returns `None` for a reference that leaves the host or the upstream, or is on no route.
    fn locate(&self, reference: &'a str) -> Result<Option<RouteMatch<'a>>, Denial> {
        let mut path = reference;
        if let Some(rest) = reference.strip_prefix("http://").or(reference.strip_prefix("https://"))
        {
            let authority;
            (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            if host_name(authority).is_none_or(|named| named != self.host) {
                return Ok(None);
            }
        }
        let matched = self.config.router.find(self.host, &Target::parse(path.as_bytes())?)?;
        let upstream = self.from.route.upstream;
        Ok(matched.filter(|to| to.route.upstream == upstream && to.route.mcp.is_none()))
    }
}

/// Each `<…>` outside parentheses; one inside is a lock token. Returns nothing if any is unclosed.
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

/// A `Destination` or `If` header with each path as the app knows it. The gate has checked them.
pub fn references_for_app(
    config: &Config,
    authority: &str,
    header: &str,
    value: &str,
) -> Option<String> {
    let host = host_name(authority)?;
    let rewritten = |reference: &str| {
        let after_scheme =
            reference.find("://").filter(|_| !reference.starts_with('/')).map_or(0, |at| at + 3);
        let (origin, path) =
            reference.split_at(after_scheme + reference[after_scheme..].find('/')?);
        let target = Target::parse(path.as_bytes()).ok()?;
        let mount = &config.router.find(&host, &target).ok()??.route.mount;
        Some([origin, &mount.to_app(target.path), &path[target.path.len()..]].concat())
    };
    if header == "destination" {
        return rewritten(value);
    }
    let (mut text, mut done) = (String::new(), 0);
    for tag in resource_tags(value)? {
        let start = tag.as_ptr().addr() - value.as_ptr().addr();
        text.extend([&value[done..start], &rewritten(tag)?]);
        done = start + tag.len();
    }
    Some(text + &value[done..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_names_a_resource_only_outside_parentheses() {
        let header = r#"</a> (<urn:lock> ["etag"]) </b> (Not <urn:other>)"#;
        assert_eq!(resource_tags(header), Some(vec!["/a", "/b"]));
        assert_eq!(resource_tags("</a> (<urn:lock>"), None);
    }
}
