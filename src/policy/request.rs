//! What a request wants, in the terms that a decision is made in.

use crate::token::Scope;

/// The resource that a request acts on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Resource<'a> {
    Account,
    Organization(&'a str),
    Board {
        id: &'a str,
        organization: Option<&'a str>,
    },
    /// An object that no lookup found. Nobody reaches it, so it looks like a foreign one.
    Missing,
}

impl<'a> Resource<'a> {
    pub fn new(board: Option<&'a str>, organization: Option<&'a str>) -> Self {
        match (board, organization) {
            (Some(id), _) => Self::Board { id, organization },
            (None, Some(id)) => Self::Organization(id),
            (None, None) => Self::Account,
        }
    }

    pub fn board(self) -> Option<&'a str> {
        match self {
            Self::Board { id, .. } => Some(id),
            _ => None,
        }
    }

    pub fn organization(self) -> Option<&'a str> {
        match self {
            Self::Account | Self::Missing => None,
            Self::Organization(id) => Some(id),
            Self::Board { organization, .. } => organization,
        }
    }
}

/// What a request wants to do.
#[derive(Debug, Clone, Copy)]
pub struct AccessRequest<'a> {
    pub resource: Resource<'a>,
    /// This is `None` if no rule covers the request.
    pub needs: Option<&'a [Scope]>,
    pub writes: bool,
    pub deletes: bool,
    pub removes_board: bool,
}
