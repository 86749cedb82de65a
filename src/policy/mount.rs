//! How a route's public paths map to its app's own.

use std::borrow::Cow;

/// Neither part ends in a slash, so each is empty if it is not set.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Mount {
    /// The route's `strip_prefix`.
    pub prefix: String,
    /// The path in the upstream's URL.
    pub base: String,
}

impl Mount {
    pub fn is_root(&self) -> bool {
        self.prefix.is_empty() && self.base.is_empty()
    }

    pub(super) fn stripped_segments(&self) -> usize {
        self.prefix.matches('/').count()
    }

    /// `path` must be on the route. It may spell the prefix with escapes, so segments are counted.
    pub fn to_app<'a>(&self, path: &'a str) -> Cow<'a, str> {
        if self.is_root() {
            return path.into();
        }
        let rest =
            path.match_indices('/').nth(self.stripped_segments()).map_or("", |(at, _)| &path[at..]);
        if rest.is_empty() && self.base.is_empty() {
            "/".into()
        } else {
            [&self.base, rest].concat().into()
        }
    }

    /// The public form of a path that the app names, with any query. One outside the base path
    /// stays as it is, and so does one to which the app has added the prefix itself.
    pub fn to_public<'a>(&self, path: &'a str) -> Cow<'a, str> {
        let Some(rest) = below(path, &self.base) else { return path.into() };
        let prefix = if below(rest, &self.prefix).is_some() { "" } else { &self.prefix };
        match [prefix, rest].concat() {
            // A browser would take what follows for a host.
            public if public.starts_with("//") || public.starts_with("/\\") => path.into(),
            public if public.starts_with('/') => public.into(),
            public => format!("/{public}").into(),
        }
    }
}

fn below<'a>(path: &'a str, start: &str) -> Option<&'a str> {
    path.strip_prefix(start).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_goes_to_the_app_and_back() {
        let mount = Mount { prefix: "/api".into(), base: "/v2".into() };
        assert_eq!([mount.to_app("/%61pi/items/"), mount.to_app("/api")], ["/v2/items/", "/v2"]);
        assert_eq!(mount.to_public("/v2/items?a=1"), "/api/items?a=1");
        assert_eq!(mount.to_public("/v22"), "/v22");
    }
}
