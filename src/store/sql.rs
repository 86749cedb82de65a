//! Statements and rows, the same for both engines.

use std::fmt::{Display, Write};
use std::str::FromStr;

use serde::de::DeserializeOwned;
use sqlx::postgres::PgRow;
use sqlx::sqlite::SqliteRow;
use sqlx::{Decode, Postgres, Row as _, Sqlite, Type};

use super::{Result, StoreError};
use crate::time::Timestamp;
use crate::token::Digest;

/// Rows in one statement. Far below either engine's limit on parameters.
pub(super) const BATCH: usize = 1000;

/// A statement with a `?` for each value. Its text can only be put together from constants, so
/// input stays a value.
#[derive(Clone, Default)]
pub(super) struct Sql {
    pub text: String,
    pub values: Vec<Value>,
    idempotent: bool,
}

#[derive(Clone)]
pub(super) enum Value {
    Integer(Option<i64>),
    Text(Option<String>),
    Digest(Digest),
}

/// `sql!("… ? …", value)`.
macro_rules! sql {
    ($text:expr $(, $value:expr)* $(,)?) => {
        $crate::store::sql::Sql::default().then($text)$(.bind($value))*
    };
}
pub(super) use sql;

/// The pattern for `LIKE ? ESCAPE '!'` that finds `text` anywhere.
pub(super) fn containing(text: &str) -> String {
    let escaped = text.replace('\0', "").replace('!', "!!").replace('%', "!%").replace('_', "!_");
    format!("%{escaped}%")
}

impl Sql {
    pub fn then(mut self, text: &'static str) -> Self {
        self.text.push_str(text);
        self
    }

    pub fn join(mut self, next: Self) -> Self {
        self.text.push_str(&next.text);
        self.values.extend(next.values);
        self
    }

    pub fn bind(mut self, value: impl Into<Value>) -> Self {
        self.values.push(value.into());
        self
    }

    /// Declares that running it twice does no harm, even if the first copy lands much later.
    pub fn idempotent(self) -> Self {
        Self { idempotent: true, ..self }
    }

    /// Whether it may be sent again when its connection breaks. A lone SELECT always may.
    pub fn can_be_repeated(&self) -> bool {
        self.idempotent || (self.text.starts_with("SELECT ") && !self.text.contains(';'))
    }

    /// Adds a clause with one `?`, if there is a value for it.
    pub fn when(self, clause: &'static str, value: Option<impl Into<Value>>) -> Self {
        match value {
            Some(value) => self.then(clause).bind(value),
            None => self,
        }
    }

    /// Adds `(?, ?, …)`.
    pub fn list(mut self, values: impl IntoIterator<Item = impl Into<Value>>) -> Self {
        let before = self.values.len();
        self.values.extend(values.into_iter().map(Into::into));
        self.text.push('(');
        (before..self.values.len())
            .for_each(|at| self.text.push_str(if at == before { "?" } else { ",?" }));
        self.text.push(')');
        self
    }

    /// Adds `(?, ?), (?, ?), …`.
    pub fn rows<const N: usize>(self, rows: impl IntoIterator<Item = [Value; N]>) -> Self {
        let rows = rows.into_iter().enumerate();
        rows.fold(self, |sql, (index, row)| sql.then(if index == 0 { "" } else { "," }).list(row))
    }

    /// Adds a query that gives these rows, of which there must be one. Postgres gets an array for
    /// each column, which it reads twice as fast as a list of values. It takes no digest.
    pub fn table<const N: usize>(self, rows: Vec<[Value; N]>, is_postgres: bool) -> Self {
        if !is_postgres {
            return self.then("VALUES ").rows(rows);
        }
        let add_column = |sql: Self, column: usize| {
            let is_text = rows.iter().any(|row| matches!(row[column], Value::Text(_)));
            sql.then(if column == 0 { "" } else { "," })
                .then(if is_text { "?::text[]" } else { "?::bigint[]" })
                .bind(array(rows.iter().map(|row| &row[column])))
        };
        (0..N).fold(self.then("SELECT * FROM unnest("), add_column).then(")")
    }

    /// Whether each value can be written into the statement as it is, which saves Postgres a round
    /// trip, and three outside a transaction. Nothing is ever escaped: such text is bound.
    pub fn is_literal(&self) -> bool {
        let plain = |byte: u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'\'' | b'\\');
        let is_plain =
            |value: &Value| !matches!(value, Value::Text(Some(text)) if !text.bytes().all(plain));
        self.values.iter().all(is_plain)
    }

    pub fn for_postgres(&self) -> String {
        let literal = self.is_literal();
        let mut pieces = self.text.split('?');
        let mut text = String::from(pieces.next().unwrap_or_default());
        for (index, (value, piece)) in self.values.iter().zip(pieces).enumerate() {
            let _ = match value {
                Value::Integer(Some(number)) if literal => write!(text, "({number})::bigint"),
                Value::Integer(None) if literal => write!(text, "NULL::bigint"),
                Value::Text(Some(plain)) if literal => write!(text, "'{plain}'::text"),
                Value::Text(None) if literal => write!(text, "NULL::text"),
                Value::Digest(Digest(bytes)) if literal => {
                    write!(text, "decode('{}', 'hex')", hex::encode(bytes))
                }
                _ => write!(text, "${}", index + 1),
            };
            text.push_str(piece);
        }
        text
    }
}

/// Postgres's text for an array.
fn array<'a>(values: impl Iterator<Item = &'a Value>) -> String {
    let mut text = String::from("{");
    for (index, value) in values.enumerate() {
        text.push_str(if index == 0 { "" } else { "," });
        match value {
            Value::Integer(Some(number)) => text.push_str(itoa::Buffer::new().format(*number)),
            Value::Text(Some(item)) => {
                text.push('"');
                for letter in item.chars() {
                    text.extend(matches!(letter, '"' | '\\').then_some('\\'));
                    text.push(letter);
                }
                text.push('"');
            }
            Value::Integer(None) | Value::Text(None) | Value::Digest(_) => text.push_str("NULL"),
        }
    }
    text + "}"
}

macro_rules! values {
    ($($type:ty => |$value:ident| $made:expr,)+) => {$(
        impl From<$type> for Value {
            fn from($value: $type) -> Self {
                $made
            }
        }
    )+};
}

values! {
    i64 => |number| Self::Integer(Some(number)),
    bool => |flag| Self::Integer(Some(flag.into())),
    Timestamp => |time| Some(time).into(),
    Option<Timestamp> => |time| Self::Integer(time.map(Timestamp::millis)),
    Digest => |digest| Self::Digest(digest),
    String => |text| Self::Text(Some(text)),
}

impl<T: Display + ?Sized> From<&T> for Value {
    fn from(text: &T) -> Self {
        Some(text).into()
    }
}

impl<T: Display + ?Sized> From<Option<&T>> for Value {
    fn from(text: Option<&T>) -> Self {
        Self::Text(text.map(T::to_string))
    }
}

pub(super) fn json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default()
}

pub(super) enum Row {
    Postgres(PgRow),
    Sqlite(SqliteRow),
}

impl Row {
    pub fn get<'r, T>(&'r self, column: &str) -> Result<T>
    where
        T: Decode<'r, Postgres> + Type<Postgres> + Decode<'r, Sqlite> + Type<Sqlite>,
    {
        Ok(match self {
            Self::Postgres(row) => row.try_get(column)?,
            Self::Sqlite(row) => row.try_get(column)?,
        })
    }

    pub fn flag(&self, column: &str) -> Result<bool> {
        Ok(self.get::<i64>(column)? != 0)
    }

    pub fn time(&self, column: &str) -> Result<Timestamp> {
        self.get(column).map(Timestamp::from_millis)
    }

    pub fn maybe_time(&self, column: &str) -> Result<Option<Timestamp>> {
        Ok(self.get::<Option<i64>>(column)?.map(Timestamp::from_millis))
    }

    pub fn parse<T: FromStr<Err: Display>>(&self, column: &str) -> Result<T> {
        self.get::<&str>(column)?.parse().map_err(|error| unreadable(column, error))
    }

    pub fn maybe<T: FromStr<Err: Display>>(&self, column: &str) -> Result<Option<T>> {
        self.get::<Option<&str>>(column)?.map(|_| self.parse(column)).transpose()
    }

    /// SQL's NULL reads as JSON's.
    pub fn json<T: DeserializeOwned>(&self, column: &str) -> Result<T> {
        let text = self.get::<Option<&str>>(column)?.unwrap_or("null");
        serde_json::from_str(text).map_err(|error| unreadable(column, error))
    }
}

fn unreadable(column: &str, error: impl Display) -> StoreError {
    StoreError::Unreadable(format!("{column}: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_in_an_array_stays_one_item() {
        let items = [Value::from(r#"a","b\"#), Value::from("NULL"), Value::Text(None), (-1).into()];
        assert_eq!(array(items.iter()), r#"{"a\",\"b\\","NULL",NULL,-1}"#);
    }
}
