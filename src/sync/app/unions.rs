//! Finding a MySQL query's booleans. A UNION turns one into a number, so each side is asked alone.

use std::sync::LazyLock;

use regex::Regex;
use sqlx::{
    AssertSqlSafe, Column, ColumnOrigin, Executor, MySqlConnection, SqlSafeStr, Statement, TypeInfo,
};

/// Quoted text and comments are matched so that nothing in them is.
static MARKS: LazyLock<Option<Regex>> = LazyLock::new(|| {
    let skipped = r#"'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`[^`]*`|/\*.*?\*/|(?:--\s|#)[^\n]*"#;
    Regex::new(&format!(r"(?is){skipped}|[()]|\bselect\b|\bunion\b(?:\s+(?:all|distinct)\b)?")).ok()
});

/// A column counts if it is a boolean on one side, and no table's number on any other.
pub async fn booleans(link: &mut MySqlConnection, query: &str) -> sqlx::Result<Vec<usize>> {
    let (mut booleans, mut others) = (Vec::new(), Vec::new());
    for side in sides(query) {
        let statement = match link.prepare(AssertSqlSafe(side).into_sql_str()).await {
            Err(sqlx::Error::Database(_)) => return Ok(Vec::new()),
            other => other?,
        };
        for column in statement.columns() {
            match (column.type_info().name(), column.origin()) {
                ("BOOLEAN", _) => booleans.push(column.ordinal()),
                (_, ColumnOrigin::Expression) => {}
                _ => others.push(column.ordinal()),
            }
        }
    }
    booleans.retain(|position| !others.contains(position));
    Ok(booleans)
}

/// The query once for each side of its unions, with the other sides cut out. None if it has no union.
fn sides(query: &str) -> Vec<String> {
    let all = Vec::from_iter((0..32).map(|number| with_only_side(query, number)));
    let count = all.iter().rposition(|side| Some(side) != all.last()).map_or(0, |last| last + 2);
    all.into_iter().take(count).collect()
}

/// A union that has no side of this number keeps its last.
fn with_only_side(query: &str, wanted: usize) -> String {
    /// What stands between two parentheses. Its positions are in the text that is kept.
    #[derive(Default)]
    struct Level {
        first_select: Option<usize>,
        side: usize,
        wanted_end: Option<usize>,
    }
    let (mut kept, mut levels, mut read) = (String::new(), vec![Level::default()], 0);
    for mark in MARKS.iter().flat_map(|marks| marks.find_iter(query)) {
        kept += &query[std::mem::replace(&mut read, mark.end())..mark.start()];
        match (mark.as_str().to_ascii_lowercase().as_str(), levels.last_mut()) {
            ("(", level) => {
                // A side may stand in parentheses of its own.
                if let Some(level) =
                    level.filter(|_| kept.trim_end().is_empty() || kept.trim_end().ends_with('('))
                {
                    level.first_select.get_or_insert(kept.len());
                }
                levels.push(Level::default());
            }
            (")", _) => {
                kept.truncate(levels.pop().and_then(|it| it.wanted_end).unwrap_or(kept.len()))
            }
            ("select", Some(level)) => drop(level.first_select.get_or_insert(kept.len())),
            (word, Some(level)) if word.starts_with("union") => {
                match level.first_select {
                    Some(start) if level.side < wanted => kept.truncate(start),
                    _ => drop(level.wanted_end.get_or_insert(kept.len())),
                }
                level.side += 1;
                continue;
            }
            _ => {}
        }
        kept += mark.as_str();
    }
    kept += &query[read..];
    kept.truncate(levels.pop().and_then(|it| it.wanted_end).unwrap_or(kept.len()));
    kept
}

#[cfg(test)]
mod tests {
    use super::sides;

    #[test]
    fn each_side_stands_alone() {
        assert!(sides("SELECT 'a union b' FROM unions -- union").is_empty());
        assert_eq!(
            sides("WITH t AS (SELECT 1) SELECT a UNION ALL SELECT b union SELECT c"),
            [
                "WITH t AS (SELECT 1) SELECT a ",
                "WITH t AS (SELECT 1)  SELECT b ",
                "WITH t AS (SELECT 1)  SELECT c"
            ]
        );
        assert_eq!(sides("(SELECT a) UNION (SELECT b)"), ["(SELECT a) ", " (SELECT b)"]);
        assert_eq!(
            sides("SELECT * FROM (SELECT a UNION SELECT b) t"),
            ["SELECT * FROM (SELECT a ) t", "SELECT * FROM ( SELECT b) t"]
        );
    }
}
