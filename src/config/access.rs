//! `[access]`: which path parameters name a board and an organization.

use serde::Deserialize;
use toml::Spanned;

use super::Source;
use super::lookups::Lookups;
use crate::input::OneOrMany;
use crate::policy::{Enforcement, Membership};
use crate::string_types::{Invalid, invalid};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Table {
    board_param: Option<Spanned<OneOrMany<String>>>,
    board_via: Option<Spanned<String>>,
    organization_param: Option<String>,
    mode: Enforcement,
    membership: Membership,
}

pub(super) struct Access {
    /// A board's id is the values of these, joined by `/`.
    pub board_params: Vec<String>,
    /// The lookup that turns those values into an id.
    pub board_via: Option<std::sync::Arc<str>>,
    pub organization_param: String,
    pub membership: Membership,
    pub mode: Enforcement,
}

impl Table {
    pub(super) fn check(self, lookups: &Lookups, source: &Source) -> Result<Access, Invalid> {
        let board_params = source.optional(self.board_param, |OneOrMany(names)| {
            let names = Vec::from_iter(names.iter().map(|name| name.trim().to_owned()));
            let repeats = (1..names.len()).any(|at| names[..at].contains(&names[at]));
            match names.is_empty() || repeats {
                true => Err(invalid!("access.board_param is one name, or a list of different ones such as [\"owner\", \"repo\"]")),
                false => Ok(names),
            }
        })?;
        Ok(Access {
            board_params: board_params.unwrap_or(vec!["boardId".into()]),
            organization_param: self
                .organization_param
                .map_or("organizationId".into(), |name| name.trim().into()),
            board_via: source
                .optional(self.board_via, |name| Ok(lookups.named(&name)?.name.clone()))?,
            membership: self.membership,
            mode: self.mode,
        })
    }
}
