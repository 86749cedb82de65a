//! A row's values as text, the same on each engine.

use std::borrow::Cow;

#[cfg(feature = "mysql")]
use sqlx::mysql::{MySql, MySqlRow};
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{Column, Row, TypeInfo, ValueRef};
use uuid::Uuid;

use crate::string_types::{Invalid, invalid};

/// None for NULL. A boolean is `true` or `false`, and sixteen bytes are a UUID.
type Cell<'a> = Result<Option<Cow<'a, str>>, Invalid>;

pub trait Cells {
    fn names(&self) -> Vec<String>;
    fn cell(&self, index: usize) -> Cell<'_>;
}

impl Cells for PgRow {
    fn names(&self) -> Vec<String> {
        names(self)
    }

    fn cell(&self, index: usize) -> Cell<'_> {
        let text: Option<&str> = self.try_get_unchecked(index).map_err(|_| not_text())?;
        let Some(text) = text else { return Ok(None) };
        Ok(Some(match type_name(self, index) {
            "BOOL" => if text == "t" { "true" } else { "false" }.into(),
            // `char(n)` is padded.
            "CHAR" => text.trim_end_matches(' ').into(),
            "BYTEA" => Uuid::try_parse(text.trim_start_matches("\\x"))
                .map_err(|_| not_text())?
                .to_string()
                .into(),
            _ => text.into(),
        }))
    }
}

#[cfg(feature = "mysql")]
impl Cells for MySqlRow {
    fn names(&self) -> Vec<String> {
        names(self)
    }

    fn cell(&self, index: usize) -> Cell<'_> {
        let bytes: Option<&[u8]> = self.try_get_unchecked(index).map_err(|_| not_text())?;
        // sqlx also names text with a `_bin` collation BINARY.
        let column = self.columns().get(index);
        let is_text =
            column.is_some_and(|it| <str as sqlx::Type<MySql>>::compatible(it.type_info()));
        let kind = if is_text { "TEXT" } else { type_name(self, index) };
        bytes.map(|bytes| from_bytes(kind, bytes)).transpose()
    }
}

impl Cells for SqliteRow {
    fn names(&self) -> Vec<String> {
        names(self)
    }

    fn cell(&self, index: usize) -> Cell<'_> {
        let value = self.try_get_raw(index).map_err(|_| not_text())?;
        if value.is_null() {
            return Ok(None);
        }
        // Any column may hold any type, so only a boolean is known by its declaration.
        let kind = match type_name(self, index) {
            "BOOLEAN" => "BOOLEAN",
            _ if value.type_info().name() == "BLOB" => "BLOB",
            _ => "TEXT",
        };
        from_bytes(kind, self.try_get_unchecked(index).map_err(|_| not_text())?).map(Some)
    }
}

fn from_bytes<'a>(type_name: &str, bytes: &'a [u8]) -> Result<Cow<'a, str>, Invalid> {
    let is_printable = || bytes.iter().all(|byte| matches!(byte, b' '..=b'~'));
    match (type_name, bytes, Uuid::from_slice(bytes)) {
        ("BOOLEAN", b"1", _) | ("BIT", [1], _) => Ok("true".into()),
        ("BOOLEAN", b"0", _) | ("BIT", [0], _) => Ok("false".into()),
        // A UUID's variant bits keep it from being plain ASCII.
        ("BINARY" | "VARBINARY" | "BLOB", _, Ok(uuid)) if !is_printable() => {
            Ok(uuid.to_string().into())
        }
        _ => str::from_utf8(bytes).map(Into::into).map_err(|_| not_text()),
    }
}

fn names(row: &impl Row) -> Vec<String> {
    row.columns().iter().map(|column| column.name().into()).collect()
}

fn type_name(row: &impl Row, index: usize) -> &str {
    row.columns().get(index).map_or("", |column| column.type_info().name())
}

fn not_text() -> Invalid {
    invalid!("it is neither UTF-8 text nor a UUID; cast it to text")
}
