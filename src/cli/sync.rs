//! `tollgate sync`.

use super::context::{Context, Result};

#[derive(clap::Args)]
pub struct Arguments {}

pub async fn run(_: &Context, _: Arguments) -> Result {
    Err("there is no [sync] table".into())
}
