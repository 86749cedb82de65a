//! Where a request names its boards, and reading them in the one way that any app will too.

mod fields;
mod form;
mod guards;
mod headers;
mod json;
mod pointer;
mod reader;
mod reference;
#[cfg(test)]
mod tests;

use std::hash::{DefaultHasher, Hash, Hasher};

use fields::Fields;
use guards::Guards;
pub use headers::BodyKind;
pub use pointer::{Pointer, Step};
pub use reader::{Few, Reader, Value};
pub use reference::{Place, Reference, ReferencesDraft, ValuePattern};

/// The references of a route or a tool, with all that a request must keep to because of them.
#[derive(Debug)]
pub struct References {
    pub declared: ReferencesDraft,
    /// The same for the same declaration, so that a reload need not read a request again.
    pub fingerprint: u64,
    guards: Guards,
    fields: Option<Fields>,
}

impl References {
    pub fn new(declared: ReferencesDraft) -> Self {
        let mut hasher = DefaultHasher::new();
        declared.hash(&mut hasher);
        let (guards, fields) = (Guards::new(&declared), Fields::new(&declared));
        Self { fingerprint: hasher.finish(), guards, fields, declared }
    }

    pub fn list(&self) -> &[Reference] {
        &self.declared.list
    }

    /// Whether it makes its route a board route.
    pub fn has_board(&self) -> bool {
        self.list().iter().any(|reference| reference.is_board)
    }

    /// What the query and the headers have where a board is due, with nothing checked.
    pub fn apparent_boards(&self, query: &str, headers: &http::HeaderMap) -> Vec<String> {
        let found = |reference: &Reference| match &reference.place {
            Place::Query(wanted) => form_urlencoded::parse(query.as_bytes())
                .find_map(|(name, value)| (name == **wanted).then(|| value.into())),
            Place::Header(name) => Some(headers.get(name)?.to_str().ok()?.into()),
            Place::Path(..) | Place::Body(_) => None,
        };
        self.list().iter().filter(|reference| reference.is_board).filter_map(found).collect()
    }

    /// Whether the query and the body must have one meaning, so that both are read.
    pub fn is_strict(&self) -> bool {
        self.fields.is_some() || !self.guards.is_empty()
    }

    /// Whether something that is declared can only be in a body.
    pub fn needs_body(&self) -> bool {
        self.list().iter().any(|reference| matches!(reference.place, Place::Body(_)))
            || self.declared.fields.iter().flatten().any(|field| field.starts_with('/'))
    }

    pub fn changes_requests(&self) -> bool {
        !self.declared.force.is_empty() || self.list().iter().any(|reference| reference.fill)
    }

    pub fn reads_only_the_path(&self) -> bool {
        !self.is_strict() && self.list().iter().all(|it| matches!(it.place, Place::Path(..)))
    }
}
