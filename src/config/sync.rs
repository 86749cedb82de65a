//! `[sync]`: the directory from the app's own database.

use serde::Deserialize;

use super::Source;
use crate::string_types::Invalid;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Table {}

pub struct SyncSettings {}

impl Table {
    pub(super) fn check(self, _: &Source) -> Result<SyncSettings, Invalid> {
        Ok(SyncSettings {})
    }
}
