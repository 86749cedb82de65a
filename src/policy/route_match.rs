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
    /// The values of its references in the path, by position.
    ids: Box<[(usize, Cow<'a, str>)]>,
    /// The position of the last segment that is not blank.
    last: Option<usize>,
}

impl<'a> RouteMatch<'a> {
    pub(super) fn new(route: &'a Route, index: usize, target: &Target<'a>) -> Result<Self, Denial> {
        // An app that decodes before it cuts off `;parameters` reads `a%3Bb` as `a`. Ids with a `;`
        // work only as one whole segment of a plain route, where that has always been allowed.
        let is_plain = !route.lenient
            && route.board_at.len() < 2
            && route.mount.is_root()
            && route.references.is_none();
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
        let ids = match route.references {
            None => Box::default(),
            Some(_) => route
                .referenced_segments()
                .map(|at| Ok((at, id(at)?)))
                .collect::<Result<_, Denial>>()?,
        };
        Ok(Self {
            route,
            index,
            path: target.path,
            board,
            organization: route.organization_at.map(id).transpose()?,
            ids,
            last: target.segments.iter().rposition(|segment| !Segment::is_blank(segment)),
        })
    }

    pub fn board(&self) -> Option<&str> {
        self.board.as_deref()
    }

    /// The value at a reference's position, or with none that of `access.board_param`.
    pub fn id(&self, at: Option<usize>) -> Option<&str> {
        let Some(at) = at else { return self.board() };
        self.ids.iter().find(|(position, _)| *position == at).map(|(_, id)| &**id)
    }

    /// Whether nothing follows that value in the path.
    pub fn ends_at(&self, at: Option<usize>) -> bool {
        at.or(self.route.board_at.iter().copied().max()).is_some_and(|at| self.last <= Some(at))
    }

    /// Whether the path seems to name something on `board`, and not just a kind of thing.
    pub fn names_more_than(&self, board: &str) -> bool {
        let Route { path: pattern, organization_at, .. } = self.route;
        let last = self.path.split('/').rfind(|segment| !segment.is_empty()).unwrap_or_default();
        let last = percent_encoding::percent_decode_str(last).decode_utf8_lossy();
        let is_board = last
            .strip_prefix(board)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', ';']));
        let has_parameter = pattern.parameters().count() > usize::from(organization_at.is_some());
        let name = last.split(['.', ';']).next().unwrap_or_default();
        let ends_in_id =
            self.last >= Some(pattern.parts.len()) && name.contains(|it: char| it.is_ascii_digit());
        !is_board && (has_parameter || ends_in_id)
    }

    /// Whether both paths are about the same board or object.
    pub fn names_the_same(&self, other: &Self) -> bool {
        let rules =
            |it: &Self| it.route.references.as_ref().map(|references| references.fingerprint);
        self.resource() == other.resource() && self.ids == other.ids && rules(self) == rules(other)
    }

    pub fn resource(&self) -> Resource<'_> {
        Resource::new(self.board.as_deref(), self.organization.as_deref())
    }

    pub fn access_request(&self, method: &str) -> AccessRequest<'_> {
        let deletes = matches!(method, "DELETE" | "MOVE");
        AccessRequest {
            resource: self.resource(),
            needs: self.route.needs(method),
            writes: !Route::reads(method),
            deletes,
            removes_board: deletes && self.ends_at(None),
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
