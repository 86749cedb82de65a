//! The one way in which a page names a board or an organization. `parts::place` writes it.

use std::collections::{BTreeMap, BTreeSet};

use super::person::Person;
use crate::directory::BoardId;
use crate::policy::Authority;
use crate::store::StoreError;

pub struct Label {
    pub id: String,
    pub name: String,
    /// What tells it from another of the same name.
    pub detail: Option<String>,
}

impl Label {
    /// Without a name, the id stands in.
    pub fn new(id: &str, name: Option<String>) -> Self {
        Self { id: id.into(), name: name.unwrap_or_else(|| id.into()), detail: None }
    }

    /// Sorts them by name, and adds the id to those that would look the same.
    pub fn arrange(labels: &mut [Self]) {
        let look = |label: &Self| (label.name.to_lowercase(), label.detail.clone());
        labels.sort_by_cached_key(look);
        let runs = labels.chunk_by_mut(|one, other| look(one) == look(other));
        runs.filter(|run| run.len() > 1).flatten().for_each(Self::add_id);
    }

    fn add_id(&mut self) {
        let Self { id, detail, .. } = self;
        *detail = Some(detail.take().map_or_else(|| id.clone(), |it| format!("{it}, {id}")));
    }
}

/// The boards that one page names, in the order of their names.
#[derive(Default)]
pub struct BoardNames(pub Vec<Label>);

impl BoardNames {
    /// A person learns the names only of boards and organizations that they belong to.
    pub async fn load(person: &Person, mut ids: Vec<&BoardId>) -> Result<Self, StoreError> {
        if ids.is_empty() {
            return Ok(Self::default());
        }
        ids.sort();
        ids.dedup();
        let (mut db, account) = (person.manager.store.read().await?, &person.account);
        let mut boards = db.boards(&ids).await?;
        boards.retain(|board| Authority::on_board(account, board).is_some());
        let mut homes = BTreeSet::from_iter(boards.iter().flat_map(|board| &board.organization));
        homes.retain(|id| account.organizations.contains_key(*id));
        let homes = db.organizations(&Vec::from_iter(homes)).await?;
        let homes = BTreeMap::from_iter(homes.into_iter().map(|home| (home.id, home.name)));
        // A board's twin need not be on the same page.
        let names = BTreeSet::from_iter(boards.iter().flat_map(|board| &board.name));
        let twins = db.shared_board_names(&account.user.id, &Vec::from_iter(names)).await?;
        let boards = BTreeMap::from_iter(boards.iter().map(|board| (&board.id, board)));
        let mut labels = Vec::from_iter(ids.into_iter().map(|id| {
            let board = boards.get(id);
            let home = board.and_then(|board| homes.get(board.organization.as_ref()?)?.clone());
            let name = board.and_then(|it| it.name.clone());
            let mut label = Label { detail: home, ..Label::new(id.as_str(), name) };
            if board
                .is_some_and(|it| twins.contains(&(label.name.clone(), it.organization.clone())))
            {
                label.add_id();
            }
            label
        }));
        Label::arrange(&mut labels);
        Ok(Self(labels))
    }

    /// For the chosen boards of one token or grant.
    pub async fn of_chosen(person: &Person, ids: Option<&[BoardId]>) -> Result<Self, StoreError> {
        Self::load(person, Vec::from_iter(ids.unwrap_or_default())).await
    }

    /// For when the store cannot be asked.
    pub fn by_id(ids: &[BoardId]) -> Self {
        Self(ids.iter().map(|id| Label::new(id.as_str(), None)).collect())
    }

    pub fn of(&self, ids: &[BoardId]) -> Vec<&Label> {
        let wanted = BTreeSet::from_iter(ids.iter().map(BoardId::as_str));
        self.0.iter().filter(|label| wanted.contains(label.id.as_str())).collect()
    }
}
