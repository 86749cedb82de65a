//! OAuth grants in bulk.

use super::Parts;
use crate::directory::{RecordId, UserId};
use crate::server::BoxError;
use crate::time::{DAY, Timestamp};
use crate::token::{
    AccessToken, ClientKind, Grant, GrantSealer, GrantUse, Grantor, Scopes, Secret,
};

impl Parts {
    /// Stores `count` redeemed grants of `meetings:read` to the client `agent`, with no audit events.
    /// Returns the access token and the refresh token of each.
    pub async fn grants(
        &self,
        user: &str,
        resource: &str,
        count: usize,
    ) -> Result<Vec<(String, String)>, BoxError> {
        let (user, now): (UserId, _) = (user.parse()?, Timestamp::now());
        let (scopes, expires_at) = (Scopes::from_iter(["meetings:read"]), now.plus(DAY));
        let grants = Vec::from_iter((0..count).map(|_| Grant {
            id: RecordId::generate(),
            grantor: Grantor::Person { user: user.clone(), boards: None },
            client_id: "agent".into(),
            client_name: "A benchmark's client".into(),
            client_kind: Some(ClientKind::Configured),
            redirect_uri: String::new(),
            code_challenge: String::new(),
            scopes: scopes.clone(),
            resource: Some(resource.into()),
            seed: Secret::random(),
            generation: 1,
            created_at: now,
            expires_at,
            revoked_at: None,
            last_used_at: None,
            last_used_from: None,
        }));
        let (manager, token) =
            (&self.manager, AccessToken { generation: 1, scopes, created_at: now, expires_at });
        for batch in grants.chunks(1000) {
            let mut transaction = manager.store.write().await?;
            transaction.insert_grants(batch).await?;
            for grant in batch {
                transaction.add_access_token(&grant.id, &token).await?;
            }
            transaction.commit().await?;
        }
        let sealer = GrantSealer::current(&manager.keyring);
        let seal =
            |purpose, grant| sealer.seal(&manager.config.prefix, purpose, grant, 1).expose().into();
        Ok(grants
            .iter()
            .map(|it| (seal(GrantUse::Access, it), seal(GrantUse::Refresh, it)))
            .collect())
    }
}
