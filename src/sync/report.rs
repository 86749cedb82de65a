//! What a run did, and what it could not do.

use serde::Serialize;

use crate::manage::Applied;

/// One wrong column makes every row bad, and a hundred say enough.
const MAX_NAMED: usize = 100;

#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    #[serde(flatten)]
    pub applied: Applied,
    pub held_back: HeldBack,
    pub bad_rows: BadRows,
}

/// Deletions that wait for `--force`.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct HeldBack {
    pub users: usize,
    pub organizations: usize,
    pub boards: usize,
}

#[derive(Debug, Default, Clone, Serialize)]
pub struct BadRows {
    pub count: usize,
    /// The first of them.
    pub messages: Vec<String>,
}

impl BadRows {
    pub(super) fn add(&mut self, message: std::fmt::Arguments<'_>) {
        self.count += 1;
        if self.messages.len() < MAX_NAMED {
            self.messages.push(message.to_string());
        }
    }
}

impl Report {
    pub fn is_whole(&self) -> bool {
        self.bad_rows.count == 0 && self.held_back == HeldBack::default()
    }

    pub fn problems(&self) -> Vec<String> {
        let HeldBack { users, organizations, boards } = self.held_back;
        let held = [(users, "users"), (organizations, "organizations"), (boards, "boards")];
        let held = held.into_iter().filter(|(count, _)| *count > 0).map(|(count, query)| {
            format!(
                "sync.{query}: held back the deletion of {count}, which would revoke their tokens for good; if the query is right, run `tollgate sync --force`"
            )
        });
        let BadRows { count, messages } = &self.bad_rows;
        let more = (*count > messages.len())
            .then(|| format!("{} more rows are bad", count - messages.len()));
        messages.iter().cloned().chain(more).chain(held).collect()
    }
}
