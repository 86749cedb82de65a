//! What `explain` shows of a request's references.

use serde::Serialize;

use crate::gate::{Verdict, references_of};
use crate::redact::redact;

#[derive(Serialize)]
pub struct Named {
    reference: String,
    value: Option<String>,
    /// There are none for an object that was not found.
    boards: Vec<String>,
    filled: bool,
}

impl Named {
    /// Each value, and then each reference that has none.
    pub fn all(verdict: &Verdict<'_>) -> Vec<Self> {
        let findings = &verdict.findings;
        let route = verdict.request().and_then(|request| request.route());
        let references = route.and_then(|route| references_of(route, findings.message.as_deref()));
        let naming = findings.reading.as_ref().and_then(|reading| reading.naming.as_deref());
        let Some((references, naming)) = references.zip(naming) else { return Vec::new() };
        let given = naming.values.iter().map(|(value, found)| {
            let boards = found.as_deref().unwrap_or(std::slice::from_ref(&value.text));
            Self {
                reference: references.list()[value.reference].to_string(),
                value: Some(redact(&value.text).into()),
                boards: boards.iter().map(|board| redact(board).into()).collect(),
                filled: naming.filled.as_ref() == Some(value),
            }
        });
        let is_absent =
            |(index, _): &(usize, _)| naming.values.iter().all(|(it, _)| it.reference != *index);
        let absent =
            references.list().iter().enumerate().filter(is_absent).map(|(_, reference)| Self {
                reference: reference.to_string(),
                value: None,
                boards: Vec::new(),
                filled: false,
            });
        given.chain(absent).collect()
    }

    pub fn row(&self) -> [String; 3] {
        let (value, boards) = match (&self.value, self.boards.join(", ")) {
            (None, _) => ("-".into(), "-".into()),
            (Some(value), boards) if self.filled => (format!("{value} (filled in)"), boards),
            (Some(value), none) if none.is_empty() => (value.clone(), "not found".into()),
            (Some(value), boards) => (value.clone(), boards),
        };
        [self.reference.clone(), value, boards]
    }
}
