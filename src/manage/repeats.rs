//! Secrets that follow from the form which asked for them. A browser drops the answer to the first
//! half of a double click, so any gateway must be able to give the second half the same secret,
//! though none is stored.

use super::{Actor, Manager, Minted, Operation, Result};
use crate::store::TokenCollection;
use crate::token::Secret;

impl Manager {
    /// The token that `seed` has made, for someone who may still mint in its collection.
    pub async fn made_from(
        &self,
        actor: &Actor,
        collection: &TokenCollection,
        seed: &Secret,
    ) -> Result<Option<Minted>> {
        let secret = self.keyring.mint_from(&self.config.prefix, collection.kind(), seed);
        let Some(digests) = self.keyring.token_digests(secret.expose()) else { return Ok(None) };
        let Some((id, _)) = self.store.read().await?.tokens_with(&digests).await?.pop() else {
            return Ok(None);
        };
        let token = self.token(actor, collection, &id, Operation::Mint).await?;
        Ok(Some(Minted { token, secret }))
    }
}
