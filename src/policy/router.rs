//! Finds the one route that a target reaches, however the app reads it.
//!
//! The tree is searched with the loosest reading, which reaches every route that a stricter one
//! does. If its best route also fits the target exactly, all readings agree on that route.
//! A path that is not ASCII, or has a blank segment, is also searched for in a second tree.

use std::borrow::Cow;

use foldhash::HashMap;

use super::fold::{InvalidUtf8, fold, loosen};
use super::pattern::{MatchQuality, Part};
use super::target::Segment;
use super::{AccessRequest, Denial, Resource, Route, Target};

const AMBIGUOUS_ID: Denial = Denial::Ambiguous("an id in the path can be read in two ways");

pub struct Router {
    routes: Vec<Route>,
    loose: Tree,
    folded: Tree,
    /// Whether a path in ASCII can reach a route that is not, as `/izmir` does `/İzmir`.
    folds_to_ascii: bool,
}

#[derive(Default)]
struct Tree {
    by_host: HashMap<String, Node>,
    any_host: Node,
}

#[derive(Default)]
struct Node {
    literals: HashMap<String, Node>,
    parameter: Option<Box<Node>>,
    /// The routes that end at this node. Only in the folded tree can there be several.
    exact: Vec<usize>,
    wildcard: Vec<usize>,
}

pub struct RouteMatch<'a> {
    pub route: &'a Route,
    /// The route's position in [`Router::routes`].
    pub index: usize,
    board: Option<Cow<'a, str>>,
    organization: Option<Cow<'a, str>>,
    ends_at_board: bool,
}

impl Router {
    /// Fails with the positions of two routes that would match the same requests.
    pub fn new(routes: Vec<Route>) -> Result<Self, (usize, usize)> {
        let (mut loose, mut folded) = (Tree::default(), Tree::default());
        for (index, route) in routes.iter().enumerate() {
            let slot = loose.slot(route, loosen);
            if let Some(earlier) = slot.first() {
                return Err((*earlier, index));
            }
            slot.push(index);
            folded.slot(route, fold).push(index);
        }
        let folds_to_ascii = routes.iter().flat_map(|route| &route.path.parts).any(
            |part| matches!(part, Part::Literal(text) if !text.is_ascii() && fold(text).is_ascii()),
        );
        Ok(Self { routes, loose, folded, folds_to_ascii })
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    pub fn find<'a>(
        &'a self,
        host: &str,
        target: &Target<'a>,
    ) -> Result<Option<RouteMatch<'a>>, Denial> {
        let best = self.search(host, target.segments.iter().map(|segment| &*segment.loose));
        if target.segments.iter().any(Segment::has_encoded_slash) {
            self.check_encoded_slashes(host, target, best)?;
        }
        let Some(index) = best else { return Ok(None) };
        let route = &self.routes[index];
        let quality = route.path.match_quality(target);
        if quality != MatchQuality::Exact {
            let mut others = self.routes.iter().filter(|other| {
                !std::ptr::eq(*other, route)
                    && other.host.as_deref().is_none_or(|name| name == host)
            });
            if others.any(|other| other.path.match_quality(target) > MatchQuality::Loose) {
                return Err(Denial::Ambiguous(
                    "the path reaches two routes, by whether case, escapes, ;parameters \
                     or a trailing slash count; spell it as its route does",
                ));
            }
            if quality == MatchQuality::Loose {
                return Ok(None);
            }
        }
        if self.folds_to_ascii || target.segments.iter().any(Segment::needs_folding) {
            self.check_folded(host, target, index, InvalidUtf8::Dropped)?;
            if target.segments.iter().any(Segment::has_invalid_utf8) {
                self.check_folded(host, target, index, InvalidUtf8::Latin1)?;
            }
        }
        let id = |position: Option<usize>| {
            position.map(|at| target.segments[at].as_id().ok_or(AMBIGUOUS_ID)).transpose()
        };
        Ok(Some(RouteMatch {
            route,
            index,
            board: id(route.board_at)?,
            organization: id(route.organization_at)?,
            ends_at_board: route
                .board_at
                .is_some_and(|at| target.segments[at + 1..].iter().all(Segment::is_blank)),
        }))
    }

    fn search<'a>(&self, host: &str, path: impl Iterator<Item = &'a str> + Clone) -> Option<usize> {
        self.loose.search(host, path)?.first().copied()
    }

    /// An app that folds Unicode may or may not split at what turns into a slash, and may or may
    /// not skip what turns into nothing. No choice may lead to another route, or move an id.
    fn check_folded(
        &self,
        host: &str,
        target: &Target<'_>,
        index: usize,
        decoding: InvalidUtf8,
    ) -> Result<(), Denial> {
        let route = &self.routes[index];
        let last_id = route.board_at.max(route.organization_at);
        let mut pieces = Vec::with_capacity(target.segments.len());
        for (splits, skips) in [(false, false), (false, true), (true, false), (true, true)] {
            pieces.clear();
            for (at, segment) in target.segments.iter().enumerate() {
                let text = segment.folded(decoding);
                if matches!(route.path.parts.get(at), Some(Part::Literal(_))) {
                    pieces.push(text);
                    continue;
                }
                let split = text.split(|c| splits && c == '/');
                pieces.extend(split.filter(|piece| !(skips && piece.is_empty())));
                if Some(at) <= last_id && pieces.len() != at + 1 {
                    return Err(AMBIGUOUS_ID);
                }
            }
            let reached = self.folded.search(host, pieces.iter().copied());
            if reached.is_some_and(|routes| !routes.contains(&index)) {
                return Err(Denial::Ambiguous(
                    "the path reaches another route if Unicode is folded, stray bytes are \
                     forgiven or a blank segment is skipped; spell it as its route does",
                ));
            }
        }
        Ok(())
    }

    fn check_encoded_slashes(
        &self,
        host: &str,
        target: &Target<'_>,
        best: Option<usize>,
    ) -> Result<(), Denial> {
        let allowed = best.map(|index| &self.routes[index]).is_some_and(|route| {
            let prefix = &target.segments[..route.path.parts.len()];
            route.encoded_slashes
                && !prefix.iter().any(Segment::has_encoded_slash)
                && !target.segments.iter().any(Segment::has_ignorable_piece)
        });
        let pieces = target.segments.iter().flat_map(|segment| segment.loose.split('/'));
        // Some apps merge repeated slashes.
        let merged = pieces.clone().filter(|piece| !piece.is_empty());
        if allowed && self.search(host, pieces) == best && self.search(host, merged) == best {
            return Ok(());
        }
        Err(Denial::Ambiguous("the path holds an encoded slash"))
    }
}

impl Tree {
    fn slot(&mut self, route: &Route, key: fn(&str) -> String) -> &mut Vec<usize> {
        let root = match &route.host {
            Some(host) => self.by_host.entry(host.clone()).or_default(),
            None => &mut self.any_host,
        };
        let node = route.path.parts.iter().fold(root, |node, part| match part {
            Part::Literal(literal) => node.literals.entry(key(literal)).or_default(),
            Part::Parameter(_) => node.parameter.get_or_insert_default(),
        });
        if route.path.open { &mut node.wildcard } else { &mut node.exact }
    }

    fn search<'a>(
        &self,
        host: &str,
        path: impl Iterator<Item = &'a str> + Clone,
    ) -> Option<&[usize]> {
        let for_host = self.by_host.get(host).and_then(|root| root.search(path.clone()));
        for_host.or_else(|| self.any_host.search(path))
    }
}

impl Node {
    /// From the left, a literal beats a parameter, which beats a wildcard.
    fn search<'a>(&self, mut path: impl Iterator<Item = &'a str> + Clone) -> Option<&[usize]> {
        let wildcard = (!self.wildcard.is_empty()).then_some(&*self.wildcard);
        let Some(segment) = path.next() else {
            return if self.exact.is_empty() { wildcard } else { Some(&self.exact) };
        };
        let literal = self.literals.get(segment).and_then(|next| next.search(path.clone()));
        literal.or_else(|| self.parameter.as_ref()?.search(path)).or(wildcard)
    }
}

impl RouteMatch<'_> {
    pub fn board(&self) -> Option<&str> {
        self.board.as_deref()
    }

    pub fn resource(&self) -> Resource<'_> {
        Resource::new(self.board.as_deref(), self.organization.as_deref())
    }

    pub fn access_request(&self, method: &str) -> AccessRequest<'_> {
        AccessRequest {
            resource: self.resource(),
            needs: self.route.needs(method),
            writes: !Route::reads(method),
            removes_board: self.ends_at_board && matches!(method, "DELETE" | "MOVE"),
        }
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
            Ok(Some(found)) => format!("{} {}", found.route.label(), found.board().unwrap_or("-")),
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
