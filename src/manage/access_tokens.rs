//! Trading an authorization code or a refresh token for the grant's next tokens.

use std::time::Duration;

use super::{Actor, ManageError, Manager};
use crate::config::OAuth;
use crate::directory::Status;
use crate::oauth::{ErrorCode, OAuthError, check_client_of};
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
    /// The scopes asked for, which must all be among `allowed`.
    pub(super) fn within(&self, allowed: &Scopes) -> Result<Scopes> {
        match named_scopes(self.scope, allowed).all(|scope| allowed.contains(scope)) {
            true => choose_scopes(self.scope, allowed),
            false => {
                Err(ErrorCode::InvalidScope.because("the scope is wider than what is allowed"))
            }
        }
    }
}

/// Many clients add OpenID's scopes to every request. They mean nothing here, unless a route has one.
fn named_scopes<'a>(scope: Option<&'a str>, available: &Scopes) -> impl Iterator<Item = &'a str> {
    const OPENID: [&str; 6] = ["openid", "profile", "email", "address", "phone", "offline_access"];
    let named = scope.unwrap_or_default().split_ascii_whitespace();
    named.filter(|scope| available.contains(scope) || !OPENID.contains(scope))
}

/// Those of `available` that `scope` names, or all of them if it names nothing (RFC 6749, 3.3).
pub fn choose_scopes(scope: Option<&str>, available: &Scopes) -> Result<Scopes> {
    let named = Vec::from_iter(named_scopes(scope, available));
    let chosen = available.filter(|scope| named.is_empty() || named.contains(&scope));
    match chosen.is_empty() && !named.is_empty() {
        true => Err(ErrorCode::InvalidScope.because("none of these scopes is available")),
        false => Ok(chosen),
    }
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
            Some(token) => Ok(self.issue(&secret, &grant, token.created_at, token)),
            None => Err(self.revoke_for(&grant, "the code was used twice").await),
        }
    }

    /// Processes that share a refresh token each use it in their own time, so it works until its
    /// successor has been used. A repeat gets the same tokens, or the next if those have expired.
    pub async fn refresh_grant(
        &self,
        oauth: &OAuth,
        request: &TokenRequest<'_>,
        refresh_token: &str,
    ) -> Result<Issued> {
        let (secret, grant) = self.open(oauth, GrantUse::Refresh, refresh_token, request).await?;
        // A client may repeat what it first asked for, of which the person approved a part.
        let scopes = choose_scopes(request.scope, &grant.scopes)?;
        if self.is_superseded(&grant, secret.generation).await? {
            return Err(self.revoke_for(&grant, "an old refresh token was used again").await);
        }
        let mut from = secret.generation;
        while let Some(next) = from.checked_add(1) {
            if let Some(token) = self.advance(oauth, &grant, from, scopes.clone()).await? {
                return Ok(self.issue(&secret, &grant, token.created_at, token));
            }
            let earlier = self.store.read().await?.access_token(&grant.id, next).await?;
            let now = Timestamp::now();
            if let Some(token) = earlier.filter(|token| now < token.expires_at) {
                return Ok(self.issue(&secret, &grant, now, token));
            }
            if grant.state(now) != State::Active {
                break;
            }
            from = next.max(grant.generation.saturating_sub(1));
        }
        Err(ErrorCode::InvalidGrant.because("the grant has expired"))
    }

    /// Whether the successor of this generation's refresh token was used, and not just now.
    async fn is_superseded(&self, grant: &Grant, generation: u32) -> Result<bool> {
        let after_next = generation.saturating_add(2);
        if grant.generation < after_next {
            return Ok(false);
        }
        let made = self.store.read().await?.access_token(&grant.id, after_next).await?;
        Ok(made.is_none_or(|token| Timestamp::now() >= token.created_at.plus(Grant::REPEAT_WINDOW)))
    }

    /// RFC 7009. Either kind of token ends the whole grant, and one that is unknown is no error.
    /// Returns whether the token was one that still counted.
    pub async fn revoke_by_token(&self, client_id: &str, token: &str) -> Result<bool> {
        let secret = [GrantUse::Access, GrantUse::Refresh]
            .into_iter()
            .find_map(|purpose| GrantSecret::open(&self.keyring, purpose, token));
        let Some(secret) = secret else {
            // A 200 would say that it no longer works.
            return match self.keyring.token_digests(token) {
                Some(_) => Err(ErrorCode::UnsupportedTokenType
                    .because("this is no OAuth token; revoke it in the console")),
                None => Ok(false),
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
                    .map(|_| true)?)
            }
            _ => Ok(false),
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
        let is_working = |grant: &Grant| {
            secret.is_of(&self.keyring, grant) && grant.state(Timestamp::now()) == State::Active
        };
        let grant = self.store.read().await?.grant(&secret.grant).await?;
        let grant = grant.filter(is_working).ok_or_else(dead)?;
        if grant.client_id != request.client_id {
            return Err(ErrorCode::InvalidGrant.because("it was issued to another client"));
        }
        check_client_of(oauth, &self.store, &grant).await?;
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
        let user = self.store.read().await?.users(&Vec::from_iter(grant.user())).await?.pop();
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
        let mut db = self.store.side_writer().await?;
        let now = Timestamp::now();
        let token = AccessToken {
            generation,
            scopes,
            created_at: now,
            expires_at: now.plus(oauth.access_life).min(grant.expires_at),
        };
        let is_first = db.add_access_token(&grant.id, &token).await?;
        db.advance_grant(grant, generation).await?;
        Ok(is_first.then_some(token))
    }

    fn issue(
        &self,
        used: &GrantSecret,
        grant: &Grant,
        now: Timestamp,
        token: AccessToken,
    ) -> Issued {
        let seal = |purpose| {
            used.sealer(&self.keyring).seal(&self.config.prefix, purpose, grant, token.generation)
        };
        Issued {
            access_token: seal(GrantUse::Access),
            refresh_token: Some(seal(GrantUse::Refresh)),
            life: token.expires_at.since(now),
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
