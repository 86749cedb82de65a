//! The choice between all boards and some, for a new token and for a consent.

use std::collections::BTreeSet;

use super::names::{BoardNames, Label};
use super::person::Person;
use crate::directory::{BoardId, OrganizationId};
use crate::endpoints::fields::Fields;
use crate::policy::Membership;
use crate::store::StoreError;
use crate::string_types::Invalid;

/// The most boards that are listed besides the ticked ones. A search finds the rest.
const MAX_OFFERED: usize = 100;

pub struct Picker {
    pub is_narrowed: bool,
    /// Each with whether it is ticked. Those come first.
    pub boards: Vec<(Label, bool)>,
    pub search: String,
    pub is_cut_short: bool,
    /// Whether the form came back from its Find button.
    pub has_searched: bool,
    /// What is typed in the box for ids, which is there if the directory may lack some boards.
    pub typed: Option<String>,
}

impl Picker {
    /// Among an organization's boards, or else the person's own. It is `None` if those are none.
    pub async fn load(
        person: &Person,
        organization: Option<&OrganizationId>,
        fields: &Fields,
    ) -> Result<Option<Self>, StoreError> {
        let (search, most) = (fields.get("find").trim(), MAX_OFFERED as i64 + 1);
        let mut db = person.manager.store.read().await?;
        let mut found = match organization {
            Some(id) => db.boards_in(id, search, most).await?,
            None => db.boards_of(&person.account.user.id, search, most).await?,
        };
        // The pool may have only this one connection.
        drop(db);
        let is_cut_short = found.len() > MAX_OFFERED;
        found.truncate(MAX_OFFERED);
        let ticked: Vec<BoardId> = fields.all("board").flat_map(str::parse).take(1000).collect();
        let ids = Vec::from_iter(found.iter().map(|board| &board.id).chain(&ticked));
        let labels = BoardNames::load(person, ids).await?.0;
        let mut boards = Vec::from_iter(labels.into_iter().map(|label| {
            let is_ticked = ticked.iter().any(|id| id.as_str() == label.id);
            (label, is_ticked)
        }));
        boards.sort_by_key(|(_, is_ticked)| !is_ticked);
        let takes_ids = organization.is_none()
            && person.manager.config.rules.membership == Membership::Upstream;
        let picker = Self {
            is_narrowed: is_narrowed(fields),
            boards,
            search: search.into(),
            is_cut_short,
            has_searched: Self::is_search(fields),
            typed: takes_ids.then(|| fields.get("typed_boards").into()),
        };
        let has_choice = takes_ids || picker.is_narrowed || !picker.boards.is_empty();
        Ok(has_choice.then_some(picker))
    }

    /// Whether the form was sent only to find boards, and must be shown again.
    pub fn is_search(fields: &Fields) -> bool {
        fields.has("step", "find")
    }

    /// `None` stands for all boards. An empty choice stays empty, for minting to refuse.
    pub fn read(fields: &Fields) -> Result<Option<BTreeSet<BoardId>>, Invalid> {
        is_narrowed(fields).then(|| named(fields).map(str::parse).collect()).transpose()
    }
}

/// An earlier release's consent form has no `reach`.
fn is_narrowed(fields: &Fields) -> bool {
    match fields.get("reach") {
        "" => named(fields).next().is_some(),
        reach => reach != "all",
    }
}

fn named(fields: &Fields) -> impl Iterator<Item = &str> {
    let typed = fields.get("typed_boards").lines().map(str::trim).filter(|id| !id.is_empty());
    fields.all("board").chain(typed)
}
