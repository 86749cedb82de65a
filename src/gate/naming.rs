//! The boards that a request names through references.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};

use crate::cache::Cached;
use crate::directory::Board;
use crate::lookup::Boards;
use crate::mcp::Message;
use crate::policy::{AccessRequest, Few, Place, References, Resource, Route, RouteMatch, Value};

/// What reading a request for its references has given so far.
#[derive(Default)]
pub struct Reading {
    pub(super) body: Option<Bytes>,
    /// A request under way keeps this, since it may itself move or delete what it names.
    pub naming: Option<Arc<Naming>>,
    pub(super) boards: Few<Arc<Cached<Board>>>,
    pub(super) lookups: usize,
    pub(super) lookup_time: Duration,
    pub edits: Edits,
}

pub struct Naming {
    /// Of the references that it was read by.
    pub(super) fingerprint: u64,
    /// Each with its lookup's answer, if it has a lookup.
    pub values: Few<(Value, Option<Boards>)>,
    /// The value that the gateway wrote.
    pub filled: Option<Value>,
}

/// What `fill` and `force` change in a request that has passed.
#[derive(Default)]
pub struct Edits {
    pub query: Option<String>,
    pub header: Option<(HeaderName, HeaderValue)>,
}

pub fn references_of<'a>(route: &'a Route, message: Option<&Message>) -> Option<&'a References> {
    match &route.mcp {
        Some(mcp) => message?.references(mcp),
        None => route.references.as_deref(),
    }
}

impl Naming {
    /// Each once. The first is what the request acts on, which is `own` if it names no board.
    pub(super) fn resources<'n>(
        &'n self,
        references: &References,
        own: Resource<'n>,
    ) -> Few<Resource<'n>> {
        let mut all = Few::new();
        if self.values.first().is_none_or(|(value, _)| !value.is_board) {
            all.push(own);
        }
        for (value, found) in &self.values {
            let reference = &references.list()[value.reference];
            let is_in_path = value.is_board || matches!(reference.place, Place::Path(..));
            let organization = own.organization().filter(|_| is_in_path);
            let boards = found.as_deref().unwrap_or(std::slice::from_ref(&value.text));
            let boards = boards.iter().map(|id| Resource::Board { id, organization });
            for resource in
                boards.chain(found.as_ref().filter(|it| it.is_empty()).map(|_| Resource::Missing))
            {
                if !all.contains(&resource) {
                    all.push(resource);
                }
            }
        }
        all
    }

    /// Whether a request that deletes, deletes a board: it names one, and nothing on it.
    pub(super) fn removes_board(
        &self,
        references: &References,
        matched: &RouteMatch<'_>,
        wanted: &AccessRequest<'_>,
    ) -> bool {
        let named =
            || self.values.iter().map(|(value, _)| (&references.list()[value.reference], value));
        let names_object =
            || named().any(|(reference, _)| !reference.names_board && !reference.is_default);
        wanted.deletes
            && named().filter(|(reference, _)| reference.names_board).any(|(reference, value)| {
                match reference.place {
                    _ if reference.deletes_board => true,
                    Place::Path(_, at) => matched.ends_at(at),
                    _ => value.is_board && !matched.names_more_than(&value.text) && !names_object(),
                }
            })
    }
}
