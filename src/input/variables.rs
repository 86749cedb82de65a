//! Strings that hold `${NAME}`.

use std::env::VarError;

use crate::string_types::{Invalid, invalid};

/// A part of such a string. Not `Debug`: values are often secrets.
pub enum Part {
    Written(String),
    Variable { name: String, value: String },
}

impl Part {
    pub fn text(&self) -> &str {
        let (Self::Written(text) | Self::Variable { value: text, .. }) = self;
        text
    }
}

pub(super) fn from_environment(name: &str) -> Result<String, Invalid> {
    match std::env::var(name) {
        Ok(value) => Ok(value.trim_end_matches(['\r', '\n']).into()),
        Err(VarError::NotPresent) => Err(invalid!("the environment variable {name} is not set")),
        Err(VarError::NotUnicode(_)) => {
            Err(invalid!("the environment variable {name} is not UTF-8 text"))
        }
    }
}

pub(super) fn split(
    mut rest: &str,
    look_up: impl Fn(&str) -> Result<String, Invalid>,
) -> Result<Vec<Part>, Invalid> {
    let mut parts = Vec::new();
    while let Some((before, after)) = rest.split_once("${") {
        let (name, after) = after
            .split_once('}')
            .ok_or_else(|| invalid!("a `${{` is never closed: write ${{NAME}}"))?;
        parts.push(Part::Written(before.into()));
        parts.push(Part::Variable { name: name.into(), value: look_up(name)? });
        rest = after;
    }
    parts.push(Part::Written(rest.into()));
    Ok(parts)
}
