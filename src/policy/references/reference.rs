//! A reference, as the configuration states it.

use std::fmt;
use std::sync::Arc;

use http::HeaderName;

use super::pointer::Pointer;

#[derive(Debug, Clone, Hash, PartialEq)]
pub enum Place {
    /// A parameter with its position, or with none for `access.board_param`.
    Path(String, Option<usize>),
    Query(String),
    Header(HeaderName),
    Body(Pointer),
}

#[derive(Debug, Clone, Hash)]
pub struct Reference {
    pub place: Place,
    /// Whether it is one of `board`, and not of `also`.
    pub is_board: bool,
    /// If there are any, it counts for `board` only with these, and is an `also` with the others.
    pub methods: Vec<String>,
    /// The lookup that gives the value's board.
    pub via: Option<Arc<str>>,
    /// Whether the value stands for a board itself, and not for something on one.
    pub names_board: bool,
    /// Whether a DELETE that has it deletes the board, whatever else the request names.
    pub deletes_board: bool,
    /// Whether it comes from `[route_defaults]`, so that this route's handler may ignore it.
    pub is_default: bool,
    pub fill: bool,
    pub list: bool,
    /// Whether a list may be written as `id[]=1`.
    pub brackets: bool,
    pub separator: Option<char>,
    pub pattern: Option<ValuePattern>,
    /// Whether the id may be that of an object which does not exist yet.
    pub may_be_new: bool,
}

/// The whole value must fit it, and its one group is the id.
#[derive(Debug, Clone)]
pub struct ValuePattern(pub regex::Regex);

impl ValuePattern {
    pub fn id_in<'a>(&self, text: &'a str) -> Option<&'a str> {
        Some(self.0.captures(text)?.get(1)?.as_str()).filter(|id| !id.is_empty())
    }
}

impl std::hash::Hash for ValuePattern {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        self.0.as_str().hash(hasher);
    }
}

#[derive(Debug, Default, Hash)]
pub struct ReferencesDraft {
    /// Those of `board` come first.
    pub list: Vec<Reference>,
    /// Whether a request may name no board.
    pub account: bool,
    pub fields: Option<Vec<String>>,
    pub force: Vec<(String, String)>,
    pub unread_bodies: Vec<String>,
    pub json_only: bool,
    pub max_body: usize,
}

impl Reference {
    pub fn is_board_for(&self, method: &str) -> bool {
        let is_it = |listed: &String| listed == method || (listed == "GET" && method == "HEAD");
        self.is_board && (self.methods.is_empty() || self.methods.iter().any(is_it))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(name, _) => write!(f, "the path's {{{name}}}"),
            Self::Query(name) => write!(f, "the query parameter {name}"),
            Self::Header(name) => write!(f, "the header {name}"),
            Self::Body(pointer) => write!(f, "the body's {pointer}"),
        }
    }
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.place.fmt(f)?;
        self.via.iter().try_for_each(|lookup| write!(f, " via {lookup}"))
    }
}
