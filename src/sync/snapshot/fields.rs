//! A query's columns, and one row's values by their names.

use std::str::FromStr;

use crate::string_types::{Invalid, check_text, invalid, suggestion};
use crate::sync::app::Cells;

/// As for a name in a directory file.
const MAX_CHARACTERS: usize = 1000;

/// The columns' names, in the query's order.
#[derive(Debug)]
pub struct Header {
    names: Vec<&'static str>,
    /// The positions of booleans that arrive as numbers.
    pub booleans: Vec<usize>,
}

impl Header {
    /// An unknown column is refused: a misspelt `status` would leave everyone active.
    pub fn new(
        names: &[String],
        required: &[&'static str],
        optional: &[&'static str],
    ) -> Result<Self, Invalid> {
        let is_given = |column: &str| names.iter().any(|name| name.eq_ignore_ascii_case(column));
        if let Some(missing) = required.iter().find(|column| !is_given(column)) {
            let given = names.join(", ");
            return Err(invalid!(
                "the column {missing:?} is missing; the query gives {given}. Name it with AS"
            ));
        }
        let (known, mut columns) = ([required, optional].concat(), Vec::new());
        for name in names {
            let Some(&column) = known.iter().find(|column| name.eq_ignore_ascii_case(column))
            else {
                let (hint, known) = (suggestion(name, known.iter().copied()), known.join(", "));
                return Err(invalid!("unknown column {name:?}{hint}; the columns are {known}"));
            };
            if columns.contains(&column) {
                return Err(invalid!("the column {column:?} is there twice"));
            }
            columns.push(column);
        }
        Ok(Self { names: columns, booleans: Vec::new() })
    }

    pub fn position(&self, column: &str) -> Option<usize> {
        self.names.iter().position(|name| *name == column)
    }
}

pub struct Fields<'a> {
    header: &'a Header,
    cells: &'a dyn Cells,
    fault: Option<String>,
}

impl<'a> Fields<'a> {
    pub fn new(header: &'a Header, cells: &'a dyn Cells) -> Self {
        Self { header, cells, fault: None }
    }

    /// None if the query lacks the column. A value that is refused makes the row bad, and gives
    /// `if_bad`. `parse` gets None for NULL and for blank text.
    pub fn read<T>(
        &mut self,
        column: &str,
        if_bad: T,
        parse: impl FnOnce(Option<&str>) -> Result<T, Invalid>,
    ) -> Option<T> {
        let index = self.header.position(column)?;
        let parsed = self.cells.cell(index).and_then(|text| {
            let text = match text.as_deref() {
                Some("0") if self.header.booleans.contains(&index) => Some("false"),
                Some("1") if self.header.booleans.contains(&index) => Some("true"),
                text => text.filter(|text| !text.trim().is_empty()),
            };
            check_text("it", text.unwrap_or_default(), MAX_CHARACTERS).and_then(|()| parse(text))
        });
        Some(parsed.unwrap_or_else(|error| {
            self.fault(&format!("{column}: {error}"));
            if_bad
        }))
    }

    pub fn required<T: FromStr<Err = Invalid>>(&mut self, column: &str) -> Option<T> {
        self.read(column, None, |text| present(text)?.parse().map(Some)).flatten()
    }

    /// A name carries no right, so it never makes a row bad. What cannot be stored is cut off.
    pub fn name(&self) -> Option<Option<String>> {
        let text = self.cells.cell(self.header.position("name")?).ok()?.unwrap_or_default();
        // Sized at once, since a string that grows is a quarter empty and a snapshot holds them all.
        let mut kept = String::with_capacity(text.trim().len().min(MAX_CHARACTERS));
        kept.extend(text.trim().chars().filter(|c| *c != '\0').take(MAX_CHARACTERS));
        Some(Some(kept).filter(|name| !name.is_empty()))
    }

    /// An address that cannot be stored counts as none, since a part of it would be someone else's.
    pub fn email(&self) -> Option<Option<String>> {
        let text =
            self.cells.cell(self.header.position("email")?).ok().flatten().unwrap_or_default();
        let is_storable = !text.trim().is_empty() && check_text("", &text, MAX_CHARACTERS).is_ok();
        Some(is_storable.then(|| text.trim().into()))
    }

    pub fn fault(&mut self, message: &str) {
        self.fault.get_or_insert_with(|| message.into());
    }

    pub fn first_fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    /// The row's ids, by which one can find it, or else its number.
    pub fn label(&self, number: usize) -> String {
        let columns = self.header.names.iter().enumerate();
        let ids = columns.filter(|(_, name)| **name == "id" || name.ends_with("_id"));
        let ids = Vec::from_iter(ids.filter_map(|(index, name)| {
            let id = String::from_iter(self.cells.cell(index).ok()??.chars().take(255));
            Some(format!("{name} {id:?}"))
        }));
        if ids.is_empty() { format!("row {number}") } else { ids.join(", ") }
    }
}

pub fn present(text: Option<&str>) -> Result<&str, Invalid> {
    text.ok_or_else(|| invalid!("it is NULL or empty"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_takes_any_case_and_nothing_doubtful() {
        let header = |names: &str| {
            Header::new(&Vec::from_iter(names.split(' ').map(Into::into)), &["id"], &["status"])
        };
        assert_eq!(header("Status ID").unwrap().names, ["status", "id"]);
        for (names, message) in [
            ("pk status", "\"id\" is missing"),
            ("id staus", "mean \"status\""),
            ("id ID", "twice"),
        ] {
            assert!(header(names).unwrap_err().0.contains(message), "{names}");
        }
    }
}
