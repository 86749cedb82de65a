//! Takes the place of `shared.rs` without the feature `redis`.

use std::sync::Arc;

use super::{Charge, Reply};
use crate::string_types::{Invalid, invalid};

pub enum SharedLimits {}

impl SharedLimits {
    pub fn new(_: &str) -> Result<Self, Invalid> {
        Err(invalid!("rate_limit.redis_url needs Tollgate's cargo feature \"redis\""))
    }

    pub async fn start(&self) {}

    pub(super) async fn spend(
        &self,
        _: &[Charge<'_>],
        _: impl FnOnce() -> Arc<str>,
    ) -> Option<Reply> {
        match *self {}
    }
}
