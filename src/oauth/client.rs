//! Finding a client: in the configuration, in the store, or in its metadata document.

use super::document;
use super::error::{ErrorCode, OAuthError};
use crate::config::OAuth;
use crate::store::Store;
use crate::time::Timestamp;
use crate::token::Client;

pub async fn find_client(oauth: &OAuth, store: &Store, id: &str) -> Result<Client, OAuthError> {
    if let Some(client) = oauth.clients.iter().find(|client| client.id == id) {
        return Ok(client.clone());
    }
    if oauth.client_documents && id.starts_with("https://") {
        return document::fetch(oauth, id).await;
    }
    let registered = match oauth.registration && uuid::Uuid::try_parse(id).is_ok() {
        true => store.read().await?.registered_client(id, Timestamp::now()).await?,
        false => None,
    };
    registered.ok_or_else(|| ErrorCode::InvalidClient.because("the client is not known here, or its registration has expired; remove the connection in the client, and add it again"))
}

/// Whether `id` is configured, or has the shape of a kind of client that is switched on. It asks nobody.
pub fn may_exist(oauth: &OAuth, id: &str) -> bool {
    oauth.clients.iter().any(|client| client.id == id)
        || (oauth.client_documents && id.starts_with("https://"))
        || (oauth.registration && uuid::Uuid::try_parse(id).is_ok())
}
