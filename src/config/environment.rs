//! Secrets from the environment. Each variable has a `_FILE` form.

use std::env::{VarError, var, var_os};
use std::path::{Path, PathBuf};

use crate::input::read_text;
use crate::string_types::{Invalid, invalid};
use crate::token::{Keyring, Secret};

/// An empty variable counts as unset, which is how Compose and Helm leave one out.
pub(super) fn variable(name: &str) -> Result<Option<Secret>, Invalid> {
    let text = match var(name) {
        Ok(text) => Some(text.trim_start_matches('\u{feff}').trim().to_owned())
            .filter(|text| !text.is_empty()),
        Err(VarError::NotPresent) => None,
        Err(VarError::NotUnicode(_)) => return Err(invalid!("{name} is not UTF-8 text")),
    };
    match (text, file_of(name)) {
        (Some(_), Some(_)) => Err(invalid!("both {name} and {name}_FILE are set; keep one")),
        (text, None) => Ok(text.map(Secret::from)),
        (None, Some(path)) => {
            read_key(&path).map(Some).map_err(|error| invalid!("{name}_FILE: {error}"))
        }
    }
}

pub(super) fn file_of(name: &str) -> Option<PathBuf> {
    var_os(format!("{name}_FILE")).filter(|path| !path.is_empty()).map(Into::into)
}

pub fn read_key(path: &Path) -> Result<Secret, Invalid> {
    Ok(read_text(path, 1)?.trim().to_owned().into())
}

/// The current master key, if one is set, and the earlier ones.
pub fn master_keys() -> Result<(Option<Secret>, Vec<Secret>), Invalid> {
    let long_enough = |name: &str, key: Secret| {
        Keyring::check_length(&key).map_err(|error| invalid!("{name}: {error}")).map(|()| key)
    };
    let (current, previous) = ("TOLLGATE_MASTER_KEY", "TOLLGATE_PREVIOUS_MASTER_KEYS");
    // A key is any text, so a comma inside one is written `\,`.
    let list =
        variable(previous)?.map(|list| list.expose().replace("\\,", "\0")).unwrap_or_default();
    let earlier = list.split([',', '\n']).map(str::trim).filter(|key| !key.is_empty());
    let earlier = earlier.map(|key| long_enough(previous, key.replace('\0', ",").into()));
    let key = variable(current)?.map(|key| long_enough(current, key)).transpose()?;
    Ok((key, earlier.collect::<Result<_, _>>()?))
}

pub fn admin_key() -> Result<Option<Secret>, Invalid> {
    match variable("TOLLGATE_ADMIN_KEY")? {
        Some(key) if key.expose().is_empty() => Err(invalid!("TOLLGATE_ADMIN_KEY_FILE is empty")),
        Some(key) if !key.expose().bytes().all(|byte| byte.is_ascii_graphic()) => Err(invalid!(
            "TOLLGATE_ADMIN_KEY is sent as a bearer token, so it must be ASCII without spaces"
        )),
        key => Ok(key),
    }
}
