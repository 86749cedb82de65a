//! The columns of a file of keys, and one row's text for each.

use std::collections::{BTreeMap, BTreeSet};

use super::problems::may_quote;
use crate::config::ImportFormat;
use crate::string_types::{Invalid, invalid, words};

words! {
    Column {
        Key = "key",
        Hash = "hash",
        Kind = "kind",
        User = "user",
        Board = "board",
        Organization = "organization",
        Name = "name",
        Scopes = "scopes",
        Preset = "preset",
        Expires = "expires",
    }
}

const ALL: &str = "key, hash, kind, user, board, organization, name, scopes, preset and expires";
/// Columns that only keep the app's books, as [`folded`] spells them.
const BOOKKEEPING: [&str; 6] =
    ["id", "created", "createdat", "updatedat", "lastused", "lastusedat"];

impl Column {
    /// Case, spaces and punctuation do not count, and common apps' names are understood.
    pub(super) fn named(name: &str) -> Option<Self> {
        match folded(name).as_str() {
            "apikey" => Some(Self::Key),
            "digest" | "hashedkey" | "keyhash" => Some(Self::Hash),
            "userid" => Some(Self::User),
            "boardid" => Some(Self::Board),
            "organizationid" => Some(Self::Organization),
            "scope" | "abilities" => Some(Self::Scopes),
            "expiresat" | "expiry" | "expirydate" => Some(Self::Expires),
            other => other.parse().ok(),
        }
    }
}

fn folded(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Matches names to columns, and remembers those that it does not know.
pub(super) struct Columns<'a> {
    format: &'a ImportFormat,
    /// Those that the operator named as harmless.
    harmless: &'a [String],
    pub ignored: BTreeSet<String>,
}

impl<'a> Columns<'a> {
    pub(super) fn new(format: &'a ImportFormat, harmless: &'a [String]) -> Self {
        Self { format, harmless, ignored: BTreeSet::new() }
    }

    pub(super) fn read<'n>(
        &mut self,
        names: impl IntoIterator<Item = &'n str>,
    ) -> Result<Vec<Option<Column>>, Invalid> {
        let mut columns = Vec::new();
        for name in names {
            let column = Column::named(name);
            match column {
                Some(column) if columns.contains(&Some(column)) => {
                    return Err(invalid!("two columns mean {column}; keep one"));
                }
                Some(_) => {}
                None => self.ignore(name.trim(), columns.len() + 1)?,
            }
            columns.push(column);
        }
        Ok(columns)
    }

    /// Without a column such as `revoked` or a misspelt `expires`, keys would admit more than
    /// they do in the app.
    fn ignore(&mut self, name: &str, number: usize) -> Result<(), Invalid> {
        let shown = match !name.is_empty() && may_quote(self.format, name) {
            true => format!("{name:?}"),
            false => format!("number {number}"),
        };
        let name = folded(name);
        let is_named = |harmless: &String| folded(harmless) == name;
        if !BOOKKEEPING.contains(&name.as_str()) && !self.harmless.iter().any(is_named) {
            return Err(invalid!(
                "the column {shown} is not known, and may limit a key; rename it, or remove it and the keys that it rules out, or name it with --ignore-column if it is harmless. The columns are {ALL}"
            ));
        }
        self.ignored.insert(shown);
        Ok(())
    }
}

/// Each cell costs far more memory than its text, so a huge row is refused before it is split.
pub(super) fn check_row_length(row: &str) -> Result<(), Invalid> {
    match row.len() > 1 << 20 {
        true => Err(invalid!("it is longer than the limit of 1 MiB")),
        false => Ok(()),
    }
}

/// A row's cells that are not empty. Not `Debug`: it holds a key.
#[derive(Default)]
pub(super) struct Cells(BTreeMap<Column, String>);

impl Cells {
    pub(super) fn set(&mut self, column: Column, text: &str) {
        if !text.trim().is_empty() {
            self.0.insert(column, text.trim().into());
        }
    }

    pub(super) fn get(&self, column: Column) -> Option<&str> {
        self.0.get(&column).map(String::as_str)
    }
}
