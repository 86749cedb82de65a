//! A route that a request has reached, with the ids in its path.

use std::borrow::Cow;

use super::matcher::AMBIGUOUS_ID;
use super::pattern::Part;
use super::target::Segment;
use super::{AccessRequest, Denial, Resource, Route, Target};

pub struct RouteMatch<'a> {
    pub route: &'a Route,
    /// The route's position in [`super::Router::routes`].
    pub index: usize,
    /// The path as it was sent.
    pub path: &'a str,

    board: Option<Cow<'a, str>>,
    organization: Option<Cow<'a, str>>,
    ends_at_board: bool,
}

impl<'a> RouteMatch<'a> {
    pub(super) fn new(route: &'a Route, index: usize, target: &Target<'a>) -> Result<Self, Denial> {
        // An app that decodes before it cuts off `;parameters` reads `a%3Bb` as `a`. Ids with a `;`
        // work only as one whole segment of a plain route, where that has always been allowed.
        let is_plain = !route.lenient && route.board_at.len() < 2 && route.mount.is_root();
        let id = |at: usize| {
            let whole = target.segments[at]
                .as_id()
                .filter(|id| is_plain || !id.contains(';'))
                .ok_or(AMBIGUOUS_ID)?;
            match &route.path.parts[at] {
                Part::Parameter(_, around) if !around.is_empty() => {
                    let value = around
                        .strip(&whole)
                        .filter(|value| value.trim() == *value && !value.contains(';'));
                    Ok(value.ok_or(AMBIGUOUS_ID)?.to_owned().into())
                }
                _ => Ok(whole),
            }
        };
        let board = match route.board_at[..] {
            [] => None,
            [at] => Some(id(at)?),
            ref several => Some(
                several
                    .iter()
                    .map(|at| id(*at))
                    .collect::<Result<Vec<_>, Denial>>()?
                    .join("/")
                    .into(),
            ),
        };
        let is_last = |at: &usize| target.segments[at + 1..].iter().all(Segment::is_blank);
        Ok(Self {
            route,
            index,
            path: target.path,
            board,
            organization: route.organization_at.map(id).transpose()?,
            ends_at_board: route.board_at.iter().max().is_some_and(is_last),
        })
    }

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

    /// Without a rule of its own, a WebSocket upgrade is a GET like any other.
    pub fn upgrade_request(&self) -> AccessRequest<'_> {
        let get = self.access_request("GET");
        self.route.upgrade.as_deref().map_or(get, |needs| AccessRequest {
            needs: Some(needs),
            writes: true,
            ..get
        })
    }
}
