//! Finds the one route that a target reaches, however the app reads it.
//!
//! The tree is searched with the loosest reading, which reaches every route that a stricter one
//! does. If its best route also fits the target exactly, all readings agree on that route.

use std::borrow::Cow;

use foldhash::HashMap;

use super::pattern::{Fit, Part};
use super::target::{Segment, loosen};
use super::{Ask, Denial, Place, Route, Target};

pub struct Router {
    routes: Vec<Route>,
    by_host: HashMap<String, Node>,
    any_host: Node,
}

#[derive(Default)]
struct Node {
    literals: HashMap<String, Node>,
    parameter: Option<Box<Node>>,
    exact: Option<usize>,
    open: Option<usize>,
}

pub struct Matched<'a> {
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
        let mut by_host = HashMap::<String, Node>::default();
        let mut any_host = Node::default();
        for (index, route) in routes.iter().enumerate() {
            let root = match &route.host {
                Some(host) => by_host.entry(host.clone()).or_default(),
                None => &mut any_host,
            };
            let node = route.path.parts.iter().fold(root, |node, part| match part {
                Part::Literal(literal) => node.literals.entry(loosen(literal)).or_default(),
                Part::Parameter(_) => node.parameter.get_or_insert_default(),
            });
            let slot = if route.path.open { &mut node.open } else { &mut node.exact };
            if let Some(earlier) = slot.replace(index) {
                return Err((earlier, index));
            }
        }
        Ok(Self { routes, by_host, any_host })
    }

    pub fn routes(&self) -> &[Route] {
        &self.routes
    }

    pub fn find<'a>(
        &'a self,
        host: &str,
        target: &Target<'a>,
    ) -> Result<Option<Matched<'a>>, Denial> {
        let best = self.search(host, target.segments.iter().map(|segment| &*segment.loose));
        if target.segments.iter().any(Segment::has_encoded_slash) {
            self.check_encoded_slashes(host, target, best)?;
        }
        let Some(index) = best else { return Ok(None) };
        let route = &self.routes[index];
        let fit = route.path.fit(target);
        if fit != Fit::Exact {
            let mut others = self.routes.iter().filter(|other| {
                !std::ptr::eq(*other, route)
                    && other.host.as_deref().is_none_or(|name| name == host)
            });
            if others.any(|other| other.path.fit(target) > Fit::Poor) {
                return Err(Denial::Ambiguous(
                    "the path reaches two routes, by whether case, escapes, ;parameters \
                     or a trailing slash count; spell it as its route does",
                ));
            }
            if fit == Fit::Poor {
                return Ok(None);
            }
        }
        let id = |position: Option<usize>| {
            let unclear = Denial::Ambiguous("an id in the path can be read in two ways");
            position.map(|at| target.segments[at].as_id().ok_or(unclear)).transpose()
        };
        Ok(Some(Matched {
            route,
            index,
            board: id(route.board_at)?,
            organization: id(route.organization_at)?,
            ends_at_board: route.board_at.is_some_and(|at| {
                target.segments[at + 1..].iter().all(|s| s.loose.trim_matches('/').is_empty())
            }),
        }))
    }

    fn search<'a>(&self, host: &str, path: impl Iterator<Item = &'a str> + Clone) -> Option<usize> {
        let own = self.by_host.get(host).and_then(|root| root.search(path.clone()));
        own.or_else(|| self.any_host.search(path))
    }

    fn check_encoded_slashes(
        &self,
        host: &str,
        target: &Target<'_>,
        best: Option<usize>,
    ) -> Result<(), Denial> {
        let allowed = best.map(|index| &self.routes[index]).is_some_and(|route| {
            let named = &target.segments[..route.path.parts.len()];
            route.encoded_slashes
                && !named.iter().any(Segment::has_encoded_slash)
                && !target.segments.iter().any(Segment::has_faint_piece)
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

impl Node {
    /// From the left, a literal beats a parameter, which beats a wildcard.
    fn search<'a>(&self, mut path: impl Iterator<Item = &'a str> + Clone) -> Option<usize> {
        let Some(segment) = path.next() else { return self.exact.or(self.open) };
        self.literals
            .get(segment)
            .and_then(|next| next.search(path.clone()))
            .or_else(|| self.parameter.as_ref()?.search(path))
            .or(self.open)
    }
}

impl Matched<'_> {
    pub fn board(&self) -> Option<&str> {
        self.board.as_deref()
    }

    pub fn place(&self) -> Place<'_> {
        Place::new(self.board.as_deref(), self.organization.as_deref())
    }

    pub fn ask(&self, method: &str) -> Ask<'_> {
        Ask {
            place: self.place(),
            needs: self.route.needs(method),
            writes: !Route::reads(method),
            removes_board: self.ends_at_board && matches!(method, "DELETE" | "MOVE"),
        }
    }
}
