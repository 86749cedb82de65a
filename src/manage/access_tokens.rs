//! Trading an authorization code or a refresh token for the grant's next tokens.

use std::time::Duration;

use super::{Actor, ManageError, Manager};
use crate::config::OAuth;
use crate::directory::Status;
use crate::oauth::{ErrorCode, OAuthError, may_exist};
use crate::policy::ResourceUrl;
use crate::time::Timestamp;
use crate::token::{
    AccessToken, Grant, GrantSecret, GrantUse, Scopes, Secret, State, pkce_challenge,
};

type Result<T> = std::result::Result<T, OAuthError>;

/// What every request to the token endpoint may say.
pub struct TokenRequest<'a> {
    pub client_id: &'a str,
    pub scope: Option<&'a str>,
    pub resource: Option<ResourceUrl>,
}

pub struct Issued {
    pub access_token: Secret,
    pub refresh_token: Option<Secret>,
    pub scopes: Scopes,
    pub life: Duration,
}

impl From<ManageError> for OAuthError {
    fn from(error: ManageError) -> Self {
        match error {
            ManageError::Store(error) => error.into(),
            other => ErrorCode::InvalidGrant.because(other),
        }
    }
}

impl TokenRequest<'_> {
    /// The scopes asked for, which must be among `granted`.
    pub(super) fn narrow(&self, granted: &Scopes) -> Result<Scopes> {
        let asked: Scopes = named_scopes(self.scope.unwrap_or_default()).collect();
        let is_within = asked.iter().all(|scope| granted.contains(scope));
        match is_within {
            true if asked.is_empty() => Ok(granted.clone()),
            true => Ok(asked),
            false => {
                Err(ErrorCode::InvalidScope.because("the scope is wider than what was granted"))
            }
        }
    }
}

/// Many clients add OpenID's scopes to every request. They mean nothing here.
pub fn named_scopes(scope: &str) -> impl Iterator<Item = &str> {
    scope.split_ascii_whitespace().filter(|scope| !matches!(*scope, "offline_access" | "openid"))
}

impl Manager {
    pub async fn redeem_code(
        &self,
        oauth: &OAuth,
        request: &TokenRequest<'_>,
        code: &str,
        verifier: &str,
        redirect_uri: Option<&str>,
    ) -> Result<Issued> {
        let (secret, grant) = self.open(oauth, GrantUse::Code, code, request).await?;
        let is_verifier = (43..=128).contains(&verifier.len())
            && verifier.bytes().all(|b| b.is_ascii_alphanumeric() || b"-._~".contains(&b));
        if !is_verifier || pkce_challenge(verifier) != grant.code_challenge {
            return Err(
                ErrorCode::InvalidGrant.because("the code_verifier does not match the challenge")
            );
        }
        if redirect_uri.is_some_and(|uri| uri != grant.redirect_uri) {
            return Err(ErrorCode::InvalidGrant
                .because("the redirect_uri is not the one that the code was sent to"));
        }
        if grant.generation == 0 && Timestamp::now() >= grant.created_at.plus(Grant::CODE_LIFE) {
            return Err(ErrorCode::InvalidGrant.because("the code has expired"));
        }
        match self.advance(oauth, &grant, 0, grant.scopes.clone()).await? {
            Some(token) => Ok(self.issue(&secret, &grant, token)),
            None => Err(self.revoke_for(&grant, "the code was used twice").await),
        }
    }

    pub async fn refresh_grant(
        &self,
        oauth: &OAuth,
        request: &TokenRequest<'_>,
        refresh_token: &str,
    ) -> Result<Issued> {
        let (secret, grant) = self.open(oauth, GrantUse::Refresh, refresh_token, request).await?;

        if let Some(token) =
            self.advance(oauth, &grant, secret.generation, request.narrow(&grant.scopes)?).await?
        {
            return Ok(self.issue(&secret, &grant, token));
        }
        let earlier = self
            .store
            .read()
            .await?
            .access_token(&grant.id, secret.generation.saturating_add(1))
            .await?;
        match earlier.filter(|token| Timestamp::now() < token.created_at.plus(Grant::REPEAT_WINDOW))
        {
            Some(token) => Ok(self.issue(&secret, &grant, token)),
            None => Err(self.revoke_for(&grant, "an old refresh token was used again").await),
        }
    }

    /// RFC 7009. Either kind of token ends the whole grant, and one that is unknown is no error.
    pub async fn revoke_by_token(&self, client_id: &str, token: &str) -> Result<()> {
        let secret = [GrantUse::Access, GrantUse::Refresh]
            .into_iter()
            .find_map(|purpose| GrantSecret::open(&self.keyring, purpose, token));
        let Some(secret) = secret else {
            // A 200 would say that it no longer works.
            return match self.keyring.token_digest(token) {
                Some(_) => Err(ErrorCode::UnsupportedTokenType
                    .because("this is no OAuth token; revoke it in the console")),
                None => Ok(()),
            };
        };
        let grant = self.store.read().await?.grant(&secret.grant).await?;
        match grant.filter(|grant| secret.is_of(&self.keyring, grant)) {
            Some(grant) if grant.client_id != client_id => {
                Err(ErrorCode::InvalidGrant.because("the token was issued to another client"))
            }
            // A dead token is no credential, and must not be a way to hold up the writers.
            Some(grant)
                if grant
                    .revoked_at
                    .is_none_or(|at| Timestamp::now().since(at) < self.config.store.lease) =>
            {
                Ok(self
                    .end_grant(&Actor::Operator, &grant.id, Some("the client gave it up"))
                    .await
                    .map(drop)?)
            }
            _ => Ok(()),
        }
    }

    /// The working grant that a secret belongs to, if this client may use it for this resource.
    async fn open(
        &self,
        oauth: &OAuth,
        purpose: GrantUse,
        text: &str,
        request: &TokenRequest<'_>,
    ) -> Result<(GrantSecret, Grant)> {
        let dead = || ErrorCode::InvalidGrant.because("it is unknown, expired or revoked");
        let secret = GrantSecret::open(&self.keyring, purpose, text).ok_or_else(dead)?;
        let mut db = self.store.read().await?;
        let is_working = |grant: &Grant| {
            secret.is_of(&self.keyring, grant) && grant.state(Timestamp::now()) == State::Active
        };
        let grant = db.grant(&secret.grant).await?.filter(is_working).ok_or_else(dead)?;
        if grant.client_id != request.client_id {
            return Err(ErrorCode::InvalidGrant.because("it was issued to another client"));
        }
        if !may_exist(oauth, &grant.client_id) {
            return Err(
                ErrorCode::InvalidClient.because("the client is no longer in the configuration")
            );
        }
        let granted = grant.resource.as_deref().and_then(|url| url.parse::<ResourceUrl>().ok());
        if request
            .resource
            .as_ref()
            .is_some_and(|asked| granted.is_none_or(|granted| granted != *asked))
        {
            return Err(
                ErrorCode::InvalidTarget.because("the resource is not the one that was granted")
            );
        }
        let user = db.users(&Vec::from_iter(grant.user())).await?.pop();
        if user.is_none_or(|user| user.status != Status::Active) {
            return Err(ErrorCode::InvalidGrant.because("the account is not active"));
        }
        Ok((secret, grant))
    }

    /// Makes the token that follows generation `from`. Returns `None` if that was done before.
    async fn advance(
        &self,
        oauth: &OAuth,
        grant: &Grant,
        from: u32,
        scopes: Scopes,
    ) -> Result<Option<AccessToken>> {
        let Some(generation) = from.checked_add(1).filter(|_| from >= grant.generation) else {
            return Ok(None);
        };
        let now = Timestamp::now();
        let token = AccessToken {
            generation,
            scopes,
            created_at: now,
            expires_at: now.plus(oauth.access_life).min(grant.expires_at),
        };
        let mut db = self.store.side_writer().await?;
        let is_first = db.add_access_token(&grant.id, &token).await?;
        db.advance_grant(grant, generation).await?;
        Ok(is_first.then_some(token))
    }

    fn issue(&self, used: &GrantSecret, grant: &Grant, token: AccessToken) -> Issued {
        let seal = |purpose| {
            used.sealer(&self.keyring).seal(&self.config.prefix, purpose, grant, token.generation)
        };
        Issued {
            access_token: seal(GrantUse::Access),
            refresh_token: Some(seal(GrantUse::Refresh)),
            life: token.expires_at.since(token.created_at),
            scopes: token.scopes,
        }
    }

    /// Two parties hold the secret, and we cannot tell which is the client (RFC 9700, 4.14.2).
    async fn revoke_for(&self, grant: &Grant, reason: &str) -> OAuthError {
        match self.end_grant(&Actor::Operator, &grant.id, Some(reason)).await {
            Ok(_) => ErrorCode::InvalidGrant.because(format!("{reason}, so the grant is revoked")),
            Err(error) => error.into(),
        }
    }
}
