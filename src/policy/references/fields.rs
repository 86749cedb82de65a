//! `fields`: all that a request may hold.

use std::collections::BTreeMap;

use super::pointer::{Pointer, Step};
use super::reference::{Place, ReferencesDraft};
use crate::string_types::glob_matches;

#[derive(Debug)]
pub(super) struct Fields {
    query: Vec<String>,
    pub body: Field,
}

#[derive(Debug, Default)]
pub(super) struct Field {
    /// Whether it may hold anything.
    is_listed: bool,
    members: BTreeMap<String, Field>,
    each: Option<Box<Field>>,
}

impl Fields {
    pub fn new(declared: &ReferencesDraft) -> Option<Self> {
        let (pointers, query): (Vec<_>, _) =
            declared.fields.clone()?.into_iter().partition(|field| field.starts_with('/'));
        let listed = Vec::from_iter(pointers.iter().flat_map(|text| text.parse::<Pointer>()));
        let read = declared.list.iter().filter_map(|reference| match &reference.place {
            Place::Body(pointer) => Some(pointer),
            _ => None,
        });
        let mut body = Field::default();
        for Pointer(steps) in listed.iter().chain(read) {
            let field = steps.iter().fold(&mut body, |field, step| match step {
                Step::Member(name) => field.members.entry(name.clone()).or_default(),
                Step::Each => field.each.get_or_insert_default(),
            });
            field.is_listed = true;
        }
        Some(Self { query, body })
    }

    pub fn lists_parameter(&self, name: &str) -> bool {
        self.query.iter().any(|pattern| glob_matches(pattern, name))
    }
}

impl Field {
    pub fn is_listed(&self) -> bool {
        self.is_listed
    }

    pub fn member(&self, name: &str) -> Option<&Self> {
        if self.is_listed { Some(self) } else { self.members.get(name) }
    }

    pub fn item(&self) -> Option<&Self> {
        if self.is_listed { Some(self) } else { self.each.as_deref() }
    }
}
