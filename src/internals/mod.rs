//! Entry points for the benchmarks and the fuzzers. They are not a stable API.

mod grants;
pub mod parsers;
pub mod readers;
mod references;

use std::path::Path;
use std::time::Instant;

use futures_util::FutureExt;
use http::HeaderMap;

use crate::config::Config;
use crate::directory::RecordId;
use crate::endpoints::ENDPOINTS;
use crate::gate::{Gate, Mode, NO_BODY, Request, Verdict};
use crate::manage::{Actor, Manager, Mint};
use crate::policy::{RequestedScopes, Target, Trail, verify};
use crate::server::BoxError;
use crate::store::TokenCollection;
use crate::token::{Keyring, Token};

/// A gateway's parts without its listeners.
pub struct Parts {
    manager: Manager,
    gate: Gate,
}

impl Parts {
    /// Needs a Tokio runtime, and a store that has been opened before.
    pub fn new(config_file: &Path, master_key: &str) -> Result<Self, BoxError> {
        let config = Config::load(config_file)?;
        let store = config.store.open();
        let keyring = std::sync::Arc::new(Keyring::new(&master_key.to_owned().into(), &[])?);
        let manager = Manager::new(config, store, keyring);
        let gate = Gate::new(&manager, None, &ENDPOINTS);
        gate.authenticator.lease.trust_empty_caches();
        Ok(Self { manager, gate })
    }

    /// Mints `count` read-only tokens in bulk, with no audit events, and returns the secrets.
    pub async fn mint(
        &self,
        kind: &str,
        owner: &str,
        count: usize,
    ) -> Result<Vec<String>, BoxError> {
        let collection = match kind {
            "pat" => TokenCollection::User(owner.parse()?),
            "bat" => TokenCollection::Board(owner.parse()?),
            "eat" => TokenCollection::Organization(owner.parse()?),
            _ => TokenCollection::Services,
        };
        let scopes = RequestedScopes::Preset("read_only".into());
        let mint = Mint::new(collection, "A benchmark's token".into(), scopes);
        let manager = &self.manager;
        let mut transaction = manager.store.write().await?;
        let template = manager.draft(&mut transaction, &Actor::Operator, mint).await?;
        let mut secrets = Vec::with_capacity(count);
        while secrets.len() < count {
            let batch = Vec::from_iter((secrets.len()..count).take(20_000).map(|_| {
                let id = RecordId::generate();
                manager.with_secret(Token { budget: id.clone(), id, ..template.clone() }, None)
            }));
            manager.insert_minted(&mut transaction, &batch).await?;
            secrets.extend(batch.iter().map(|minted| minted.secret.expose().to_owned()));
        }
        transaction.commit().await?;
        Ok(secrets)
    }

    pub fn digest(&self, secret: &str) -> [u8; 32] {
        self.manager.keyring.digest(secret).0
    }

    pub fn matches(&self, target: &str) -> bool {
        let router = &self.manager.config.router;
        let find = |target| matches!(router.find("localhost", &target), Ok(Some(_)));
        Target::parse(target.as_bytes()).is_ok_and(find)
    }

    /// Runs every check on a GET request.
    pub async fn allows(&self, target: &str, headers: &HeaderMap) -> bool {
        self.evaluate(target, headers).await.findings.is_identified
    }

    /// Counts one request for each token, and returns whether all were allowed.
    pub async fn use_tokens(&self, target: &str, secrets: &[String]) -> bool {
        let mut all = true;
        for secret in secrets {
            let bearer = format!("Bearer {secret}")
                .parse()
                .map(|value| (http::header::AUTHORIZATION, value));
            all &= self.allows(target, &HeaderMap::from_iter(bearer)).await;
        }
        all
    }

    pub async fn flush_usage(&self) -> Result<(), BoxError> {
        Ok(self.gate.usage.flush().await.map(drop)?)
    }

    /// Returns `run` the pure decision and the limiter as closures, for a request that is allowed.
    pub async fn with_stages(
        &self,
        target: &str,
        headers: &HeaderMap,
        run: impl FnOnce(&dyn Fn() -> bool, &dyn Fn() -> bool),
    ) -> Option<()> {
        let (config, verdict) = (&*self.manager.config, self.evaluate(target, headers).await);
        let principal = verdict.findings.principal()?;
        let request = verdict.request()?.matched()?.access_request("GET");
        let board = self.gate.authenticator.board(request.resource.board()?).await.ok()??;
        let now = crate::time::Timestamp::now();
        let budget = self.gate.limiter.budget(principal.budget_key());
        let decide = || {
            let trail = &mut Trail::default();
            verify(&config.rules, principal, None, now, trail)
                .and_then(|verified| verified.authorize(&request, Some(&board), trail))
                .is_ok()
        };
        let (limiter, limit) = (&self.gate.limiter, &config.rate_limit.default);
        let spend = || {
            limiter
                .spend_one(
                    crate::limit::Charge { budget: &budget, limit, kind: None },
                    Instant::now(),
                )
                .now_or_never()
                .is_some()
        };
        run(&decide, &spend);
        Some(())
    }

    async fn evaluate<'a>(&'a self, target: &'a str, headers: &'a HeaderMap) -> Verdict<'a> {
        let request = Request::new("GET", "localhost", target.as_bytes(), headers);
        self.gate.evaluate(&self.manager.config, request, Mode::Live, NO_BODY).await
    }
}
