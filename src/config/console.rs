//! `[console]` and `[scopes]`: the app's own words, for the pages that people see.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use super::Source;
use crate::string_types::{Invalid, check_text, invalid, suggestion};
use crate::token::{Scope, Scopes};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    title: Option<Spanned<String>>,
    board: Option<Spanned<String>>,
    boards: Option<Spanned<String>>,
    organization: Option<Spanned<String>>,
    organizations: Option<Spanned<String>>,
}

#[derive(Default)]
pub struct Wording {
    pub title: Option<String>,
    /// Our word in lower case, and the app's as it would begin a sentence.
    pub terms: BTreeMap<&'static str, String>,
    /// A sentence for each scope that has one.
    pub scopes: BTreeMap<String, String>,
}

impl Table {
    pub(super) fn check(
        self,
        sentences: BTreeMap<Scope, Spanned<String>>,
        catalog: &Scopes,
        source: &Source,
    ) -> Result<Wording, Invalid> {
        let name = |text| source.optional(text, |text| one_line(text, 60));
        let mut wording = Wording { title: name(self.title)?, ..Wording::default() };
        for (ours, one, many) in [
            (["board", "boards"], self.board, self.boards),
            (["organization", "organizations"], self.organization, self.organizations),
        ] {
            let one = name(one)?;
            let many = name(many)?.or_else(|| Some(format!("{}s", one.as_ref()?)));
            wording.terms.extend(
                ours.into_iter()
                    .zip([one, many])
                    .filter_map(|(ours, theirs)| Some((ours, theirs?))),
            );
        }
        for (scope, sentence) in sentences {
            if !catalog.contains(scope.as_str()) {
                let hint = suggestion(scope.as_str(), catalog.iter());
                source.warn(
                    &sentence,
                    format!(
                        "no route names the scope {scope}{hint}, so its sentence is never shown"
                    ),
                );
            }
            wording
                .scopes
                .insert(scope.to_string(), source.at(sentence, |text| one_line(text, 300))?);
        }
        Ok(wording)
    }
}

fn one_line(text: String, max: usize) -> Result<String, Invalid> {
    check_text("it", &text, max)?;
    let line = Vec::from_iter(text.split_whitespace()).join(" ");
    if line.is_empty() { Err(invalid!("it must not be empty")) } else { Ok(line) }
}
