//! The route table: which route a target is on, and whether that route takes it as it is spelled.

use foldhash::HashMap;

use super::matcher::{Entry, Matcher};
use super::pattern::Part;
use super::target::{Oddity, Segment};
use super::{Denial, Route, RouteMatch, Target, host_matches};

pub struct Router {
    routes: Vec<Route>,
    matcher: Matcher,
    /// For each route whose app is also reached under another mount: its pattern as the app sees
    /// it, and then the more specific ones of those other routes.
    rivals: Vec<Option<Matcher>>,
}

impl Router {
    /// Fails with the positions of two routes that would match the same requests.
    pub fn new(routes: Vec<Route>) -> Result<Self, (usize, usize)> {
        let mut shapes = HashMap::default();
        for (index, route) in routes.iter().enumerate() {
            if let Some(earlier) = shapes.insert((&route.host, route.path.shape()), index) {
                return Err((earlier, index));
            }
        }
        let entry = |route: &Route| Entry {
            host: route.host.clone(),
            path: route.path.clone(),
            last_id: route
                .board_at
                .iter()
                .copied()
                .chain(route.referenced_segments())
                .max()
                .max(route.organization_at),
        };
        let has_mounts = routes.iter().any(|route| !route.mount.is_root());
        let rivals =
            routes.iter().map(|route| has_mounts.then(|| rivals_of(route, &routes))?).collect();
        Ok(Self { matcher: Matcher::new(routes.iter().map(entry).collect()), rivals, routes })
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    pub fn find<'a>(
        &'a self,
        host: &str,
        target: &Target<'a>,
    ) -> Result<Option<RouteMatch<'a>>, Denial> {
        let Some(index) = self.matcher.find(host, target)? else {
            return target.check_regular().map(|()| None);
        };
        let route = &self.routes[index];
        let matched = RouteMatch::new(route, index, target)?;
        if !route.mount.is_root() || self.rivals[index].is_some() {
            self.check_app_path(host, target, index)?;
        }
        if let Some(oddity) = target.oddity() {
            check_leniency(route, target, oddity)?;
        }
        Ok(Some(matched))
    }

    /// Stripping a prefix or adding a base must not open a side door to another route's paths.
    fn check_app_path(&self, host: &str, target: &Target<'_>, index: usize) -> Result<(), Denial> {
        let mount = &self.routes[index].mount;
        let path = mount.to_app(target.path);
        let in_app = Target::parse(path.as_bytes())?;
        let starts_oddly = |first: &Segment<'_>| {
            first.oddity.is_some() && first.loose.split('/').next() == Some("")
        };
        if !mount.prefix.is_empty() && in_app.segments.first().is_some_and(starts_oddly) {
            return Err(Denial::Ambiguous(
                "without its prefix the path starts with //, which an app may read as a host",
            ));
        }
        match self.rivals[index].as_ref().map(|rivals| rivals.find(host, &in_app)) {
            None | Some(Ok(Some(0))) => Ok(()),
            Some(_) => Err(Denial::Ambiguous(
                "the app would get a path that another route owns; use that route",
            )),
        }
    }
}

fn rivals_of(route: &Route, routes: &[Route]) -> Option<Matcher> {
    let own = route.app_pattern();
    let specificity = own.specificity();
    let others = routes.iter().filter(|other| other.app == route.app && other.mount != route.mount);
    let rivals = others.filter_map(|other| {
        // Under the route's own host, or the precedence of hosts would hide it.
        let covers = other.host.as_deref().is_none_or(|pattern| {
            route.host.as_deref().is_some_and(|own| host_matches(pattern, own))
        });
        let (host, path) = (if covers { &route.host } else { &other.host }, other.app_pattern());
        (path.specificity() > specificity).then(|| Entry {
            host: host.clone(),
            path,
            last_id: None,
        })
    });
    let own = Entry { host: route.host.clone(), path: own.clone(), last_id: None };
    let entries = Vec::from_iter([own].into_iter().chain(rivals));
    (entries.len() > 1).then(|| Matcher::new(entries))
}

/// Odd separators pass only where the route allows them.
fn check_leniency(route: &Route, target: &Target<'_>, oddity: Oddity) -> Result<(), Denial> {
    let (head, tail) = target.segments.split_at(route.path.parts.len());
    let mut odd_in_head =
        head.iter().enumerate().filter(|(_, segment)| segment.oddity.is_some()).peekable();
    let only_tail_slashes = odd_in_head.peek().is_none()
        && tail.iter().all(|segment| matches!(segment.oddity, None | Some(Oddity::EncodedSlash)))
        && !target.segments.iter().any(Segment::has_ignorable_piece);
    let may_hold_slash = |(at, segment): (usize, &Segment<'_>)| {
        segment.oddity == Some(Oddity::EncodedSlash)
            && matches!(route.path.parts[at], Part::Parameter(..))
    };
    match (odd_in_head.all(may_hold_slash), only_tail_slashes) {
        (false, _) => Err(Denial::Ambiguous(oddity.describe())),
        (true, _) if route.lenient => Ok(()),
        (true, true) if route.encoded_slashes => Ok(()),
        (true, true) => {
            Err(Denial::NeedsSetting(oddity.describe(), "encoded_slashes = true or lenient = true"))
        }
        (true, false) => Err(Denial::NeedsSetting(oddity.describe(), "lenient = true")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::config;

    const ROUTES: &str = r#"routes = [
        { path = "/**", public = true },
        { path = "/admin/**", read = "admin" },
        { path = "/boards/new", read = "create" },
        { path = "/boards/{boardId}/**", read = "board" },
        { path = "/**", host = "api.example", read = "api" },
    ]"#;

    /// The route's label and the board, or that the request is refused.
    fn find(host: &str, path: &str) -> String {
        let config = config(ROUTES);
        match Target::parse(path.as_bytes()).and_then(|target| config.router.find(host, &target)) {
            Ok(Some(found)) => {
                format!("{} {}", found.route.label, found.board().unwrap_or("-"))
            }
            Ok(None) => "no route".into(),
            Err(_) => "refused".into(),
        }
    }

    #[test]
    fn a_host_beats_a_literal_which_beats_a_parameter_which_beats_a_wildcard() {
        assert_eq!(find("api.example", "/boards/new"), "api.example/** -");
        assert_eq!(find("other", "/boards/new"), "/boards/new -");
        assert_eq!(find("other", "/boards/b%201/cards"), "/boards/{boardId}/** b 1");
        assert_eq!(find("other", "/about"), "/** -");
    }

    #[test]
    fn a_path_that_apps_would_route_differently_is_refused() {
        for path in
            ["/Admin/users", "/admin;v=1/users", "/%61dmin", "/%EF%BD%81dmin", "/a/../admin"]
        {
            assert_eq!(find("other", path), "refused", "{path}");
        }
    }

    #[test]
    fn an_id_that_apps_would_read_differently_is_refused() {
        for path in ["/boards/b1;x", "/boards/b%2531", "/boards/b1%20", "/boards/b1%2Fb2"] {
            assert_eq!(find("other", path), "refused", "{path}");
        }
    }
}
