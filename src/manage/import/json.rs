//! Rows from a JSON list of objects. serde's messages about values quote them, so none is shown.

use serde_json::Value;
use serde_json::value::RawValue;

use super::cells::{Cells, Column, Columns, check_row_length};
use super::problems::{Lines, Place, Problems};
use crate::input::{Unrepeated, json_cause};
use crate::string_types::{Invalid, invalid};

pub(super) fn read(
    text: &str,
    columns: &mut Columns<'_>,
    mut each: impl FnMut(Place, Result<Cells, Invalid>) -> Result<(), Problems>,
) -> Result<(), Problems> {
    let entries: Vec<&RawValue> = serde_json::from_str(text).map_err(|error| {
        let place = Place::Line(error.line());
        match error.is_data() {
            true => Problems::at(place, "expected a JSON list, in square brackets"),
            false => Problems::at(place, json_cause(&error)),
        }
    })?;
    let mut lines = Lines::new(text);
    for (number, entry) in (1..).zip(entries) {
        let offset = entry.get().as_ptr().addr().saturating_sub(text.as_ptr().addr());
        each(Place::Entry { number, line: lines.at(offset) }, cells(entry, columns))?;
    }
    Ok(())
}

fn cells(entry: &RawValue, columns: &mut Columns<'_>) -> Result<Cells, Invalid> {
    check_row_length(entry.get())?;
    let Unrepeated::<String, Value>(fields) = serde_json::from_str(entry.get())
        .map_err(|_| invalid!("expected an object that names each field once"))?;
    let mut cells = Cells::default();
    for (column, value) in
        columns.read(fields.keys().map(String::as_str))?.iter().zip(fields.values())
    {
        match (*column, value) {
            (None, _) | (_, Value::Null) => {}
            (Some(column), Value::String(text)) => cells.set(column, text),
            (Some(column), Value::Number(number))
                if !number.is_f64() || column == Column::Expires =>
            {
                cells.set(column, &number.to_string());
            }
            (Some(Column::Scopes), Value::Array(scopes)) if scopes.iter().all(Value::is_string) => {
                cells.set(Column::Scopes, &value.to_string());
            }
            (Some(column), _) => return Err(invalid!("{column} must be a string")),
        }
    }
    Ok(cells)
}
