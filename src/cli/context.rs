//! What the commands share.

use std::path::PathBuf;

use super::output::{Output, tell};
use crate::config::Config;
use crate::directory::{RecordId, UserId};
use crate::endpoints::LOGIN_PATH;
use crate::manage::{Manager, find_keys, prepare_store};
use crate::redact::redact;
use crate::server::BoxError;
use crate::store::Store;
use crate::string_types::{Invalid, invalid};

pub type Result<T = std::process::ExitCode, E = BoxError> = std::result::Result<T, E>;

/// What every command is run with.
pub struct Context {
    pub config_file: PathBuf,
    pub output: Output,
    /// Closed at the end, however the command went.
    pub opened: std::sync::OnceLock<Store>,
}

impl Context {
    pub fn config(&self) -> Result<Config> {
        Ok(Config::load(&self.config_file)?)
    }

    /// Does not wait for Postgres to answer.
    pub async fn connect(&self, config: Config) -> Result<Manager> {
        let store = self.opened.get_or_init(|| config.store.open());
        let keyring = find_keys(store).await?.into();
        Ok(Manager::new(config, store.clone(), keyring))
    }

    pub async fn manager(&self) -> Result<Manager> {
        self.prepare(self.connect(self.config()?).await?).await
    }

    pub async fn prepare(&self, mut manager: Manager) -> Result<Manager> {
        manager.store = manager.store.announcing(|wait| tell(format_args!("note: {wait}")));
        let app = manager.config.store.app.as_deref();
        if let Some(warning) = prepare_store(&manager.store, &manager.keyring, app).await? {
            tell(format_args!("warning: {warning}"));
        }
        Ok(manager)
    }
}

pub async fn login_link(manager: &Manager, user: &UserId) -> Result<String> {
    let page = manager.config.link(LOGIN_PATH)?;
    Ok(format!("{page}?token={}", manager.login_link(user).await?.expose()))
}

/// Flags that clap accepts one by one, but that do not go together.
pub fn wrong_usage(message: &str) -> BoxError {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{message}\n")).into()
}

/// A token's id, as it may have been pasted.
pub fn token_id(text: &str) -> Result<RecordId, Invalid> {
    if redact(text) != text {
        return Err(invalid!(
            "this is a secret, not an id; `tollgate token list` shows each id beside the secret's last characters"
        ));
    }
    text.trim().to_ascii_lowercase().parse()
}
