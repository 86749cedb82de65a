//! Rows from CSV, as databases and spreadsheets save it.

use csv::{Reader, ReaderBuilder, StringRecord};

use super::cells::{Cells, Column, Columns, check_row_length};
use super::problems::{Lines, Place, Problems};
use crate::string_types::{Invalid, invalid};

const DELIMITERS: [u8; 4] = *b",;\t|";

pub(super) fn read(
    text: &str,
    columns: &mut Columns<'_>,
    mut each: impl FnMut(Place, Result<Cells, Invalid>) -> Result<(), Problems>,
) -> Result<(), Problems> {
    for (number, line) in (1..).zip(text.lines()) {
        check_row_length(line).map_err(|error| Problems::at(Place::Line(number), error))?;
    }
    let (stated, body) = without_sep_line(text);
    let names_keys = |delimiter: &u8| {
        let header = reader(body, *delimiter).into_records().flatten().find(|it| !is_blank(it));
        let is_key = |name: &str| matches!(Column::named(name), Some(Column::Key | Column::Hash));
        header.is_some_and(|header| header.iter().any(is_key))
    };
    let is_used = |delimiter: &u8| body.as_bytes().contains(delimiter);
    let mut candidates =
        stated.into_iter().chain(DELIMITERS.into_iter().filter(is_used)).chain(*b",");
    // The line is not quoted: with no header, it is the first key.
    let delimiter = candidates.find(names_keys).ok_or_else(|| {
        Problems::of_file("the first line must name the columns, and one of them is key or hash")
    })?;
    let (mut reader, mut record) = (reader(body, delimiter), StringRecord::new());
    let (mut lines, mut header, mut end) = (Lines::new(text), None, 0);
    while reader.read_record(&mut record).map_err(|_| Problems::of_file("it is not CSV"))? {
        let start = std::mem::replace(&mut end, reader.position().byte() as usize);
        let written = body.get(start..end).unwrap_or_default().trim_start_matches('\n');
        let place = Place::Line(lines.at(text.len() - body.len() + end - written.len()));
        match &header {
            _ if is_blank(&record) => {}
            None => {
                check_quotes(&record, written, delimiter).map_err(|it| Problems::at(place, it))?;
                // Spreadsheets add empty columns at the end.
                let mut names = Vec::from_iter(&record);
                while names.pop_if(|name| name.trim().is_empty()).is_some() {}
                header = Some(columns.read(names).map_err(|error| Problems::at(place, error))?);
            }
            Some(header) => {
                let whole = check_quotes(&record, written, delimiter);
                each(place, whole.and_then(|()| cells(header, &record)))?;
            }
        }
    }
    Ok(())
}

fn reader(text: &str, delimiter: u8) -> Reader<&[u8]> {
    ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes())
}

/// Excel's way to state the delimiter is a first line such as `sep=;`.
fn without_sep_line(text: &str) -> (Option<u8>, &str) {
    let (first, rest) = text.split_once('\n').unwrap_or((text, ""));
    match first.trim_matches(['"', ' ']).to_ascii_lowercase().as_bytes() {
        [b's', b'e', b'p', b'=', delimiter, ..] if delimiter.is_ascii() => (Some(*delimiter), rest),
        _ => (None, text),
    }
}

fn is_blank(record: &StringRecord) -> bool {
    record.iter().all(|cell| cell.trim().is_empty())
}

/// The reader lets a stray quote swallow the rows after it, whose keys would be left out unnoticed.
fn check_quotes(record: &StringRecord, written: &str, delimiter: u8) -> Result<(), Invalid> {
    let count = |text: &str, wanted: u8| text.bytes().filter(|byte| *byte == wanted).count();
    let is_row = |line: &str| count(line, delimiter) + 1 >= record.len();
    let runs_on = |cell: &str| {
        cell.contains('\n') && (count(written, b'"') % 2 == 1 || cell.lines().skip(1).any(is_row))
    };
    match record.iter().any(runs_on) {
        true => Err(invalid!("a quote opens here and is not closed in this row")),
        false => Ok(()),
    }
}

fn cells(header: &[Option<Column>], record: &StringRecord) -> Result<Cells, Invalid> {
    let (found, wanted) = (record.len(), header.len());
    if found < wanted || record.iter().skip(wanted).any(|cell| !cell.trim().is_empty()) {
        return Err(invalid!(
            "the header has {wanted} columns and this row has {found}; a cell that holds the delimiter needs quotes"
        ));
    }
    let mut cells = Cells::default();
    for (column, cell) in header.iter().zip(record) {
        // After a space, the reader takes quotes for text.
        let padded =
            cell.strip_prefix(' ').and_then(|it| it.trim().strip_prefix('"')?.strip_suffix('"'));
        let text = padded.unwrap_or(cell).trim();
        if let Some(column) = column.filter(|_| !matches!(text, "NULL" | "null" | "\\N")) {
            cells.set(column, text);
        }
    }
    Ok(cells)
}
