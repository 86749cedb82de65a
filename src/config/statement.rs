//! A lookup's SQL, cut at each `:id`.

use regex::Regex;

use super::sync::AppDatabase;
use crate::string_types::{Invalid, invalid};

/// A value goes between each two pieces.
pub struct Statement(Vec<String>);

impl Statement {
    pub(super) fn parse(text: &str, database: &AppDatabase) -> Result<Self, Invalid> {
        // Quoted text, comments and casts are matched so that nothing in them is.
        let skipped = match database {
            AppDatabase::Postgres(_) => r"\b[eE]'(?:[^'\\]|\\.)*'|'[^']*'|\$\$.*?\$\$|--[^\n]*",
            AppDatabase::Sqlite(_) => r"'[^']*'|\[[^\]]*\]|--[^\n]*",
            #[cfg(feature = "mysql")]
            AppDatabase::MySql(_) => r#"'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|(?:--\s|#)[^\n]*"#,
        };
        let marks =
            Regex::new(&format!(r#"(?s){skipped}|"[^"]*"|`[^`]*`|/\*.*?\*/|::|:\w+|\$\w+|;"#));
        let (mut pieces, mut done) = (Vec::new(), 0);
        for mark in marks.map_err(|error| invalid!("{error}"))?.find_iter(text) {
            match mark.as_str() {
                ":id" => {
                    pieces.push(text[std::mem::replace(&mut done, mark.end())..mark.start()].into())
                }
                ";" => return Err(invalid!("sql must be one SELECT")),
                "::" => {}
                // A value must never land inside a kind of quoting that is not known here.
                other
                    if other.starts_with([':', '$']) && !other.starts_with("$$")
                        || other.starts_with("/*") && other[2..].contains("/*") =>
                {
                    return Err(invalid!(
                        "sql can have no parameter but :id, and no tagged quote or nested comment"
                    ));
                }
                _ => {}
            }
        }
        if pieces.is_empty() {
            return Err(invalid!(
                "sql needs :id, without quotes, as in \"SELECT id, project_id AS board_id FROM issues WHERE id = :id\""
            ));
        }
        pieces.push(text[done..].into());
        Ok(Self(pieces))
    }

    /// With `value(n)` for the `n`th `:id`, counted from 0.
    pub fn with(&self, mut value: impl FnMut(usize) -> String) -> String {
        let rest =
            self.0.iter().skip(1).enumerate().flat_map(|(at, piece)| [value(at), piece.clone()]);
        self.0.first().cloned().into_iter().chain(rest).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn filled(text: &str) -> Result<String, Invalid> {
        Ok(Statement::parse(text, &AppDatabase::Sqlite("a".into()))?.with(|at| format!("${at}")))
    }

    #[test]
    fn only_a_bare_placeholder_counts() {
        let text = "SELECT a::id, ':id;', \":id\" /* :id */ WHERE a = :id -- :id\nOR b = :id::text";
        let expected =
            "SELECT a::id, ':id;', \":id\" /* :id */ WHERE a = $0 -- :id\nOR b = $1::text";
        assert_eq!(filled(text).unwrap(), expected);
        for text in
            ["WHERE a = ':id'", "a = :id; DELETE", "a = :id AND b = :identifier", "$q$ :id $q$"]
        {
            assert!(filled(text).is_err(), "{text}");
        }
    }
}
