//! Printing: aligned tables for people, JSON for scripts.

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;
use unicode_width::UnicodeWidthStr;

pub use crate::string_types::printable;

pub struct Output {
    pub json: bool,
}

impl Output {
    pub fn print(text: impl Display) -> io::Result<()> {
        let mut stdout = io::BufWriter::new(io::stdout().lock());
        writeln!(stdout, "{text}").and_then(|()| stdout.flush())
    }

    pub fn either(&self, value: &impl Serialize, text: impl FnOnce() -> String) -> io::Result<()> {
        Self::print(if self.json { serde_json::to_string_pretty(value)? } else { text() })
    }
}

/// For all that is not a result.
pub fn tell(text: impl Display) {
    for line in text.to_string().split('\n') {
        let _ = writeln!(io::stderr(), "{}", printable(line.into()));
    }
}

pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut rows = Vec::from_iter(rows.into_iter().map(|row| row.map(printable)));
    rows.insert(0, header.map(String::from));
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let pad =
            |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width + 2 - cell.width());
        String::from_iter(row.iter().zip(widths).map(pad)).trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
