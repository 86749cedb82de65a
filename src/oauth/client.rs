//! Finding a client: in the configuration, in the store, or in its metadata document.

use super::document;
use super::error::{ErrorCode, OAuthError};
use crate::config::OAuth;
use crate::store::Store;
use crate::time::Timestamp;
use crate::token::{Client, ClientKind, Grant};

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

/// A grant's client must be listed, or still be admitted in the way by which it was approved. The
/// shape of its id does not tell which that was, since a listed client may have any.
pub async fn check_client_of(
    oauth: &OAuth,
    store: &Store,
    grant: &Grant,
) -> Result<(), OAuthError> {
    let why = match grant.client_kind {
        _ if oauth.clients.iter().any(|client| client.id == grant.client_id) => return Ok(()),
        None => return find_client(oauth, store, &grant.client_id).await.map(drop),
        Some(ClientKind::Registered) if oauth.registration => return Ok(()),
        Some(ClientKind::Document) if oauth.client_documents => return Ok(()),
        Some(ClientKind::Configured) => "the client is no longer in the configuration",
        Some(ClientKind::Registered) => "clients that registered themselves are no longer admitted",
        Some(ClientKind::Document) => "clients with a metadata document are no longer admitted",
    };
    Err(ErrorCode::InvalidClient.because(why))
}
