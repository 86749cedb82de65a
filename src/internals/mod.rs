//! Ways in for the benchmarks and the fuzzers. Nothing here is promised to stay.

pub mod parsers;

use std::path::Path;
use std::time::Instant;

use http::HeaderMap;

use crate::access::{Target, Wanted, admit};
use crate::app::Failure;
use crate::config::Config;
use crate::directory::RecordId;
use crate::gate::{Findings, Gate, Occasion, Reading};
use crate::manage::{Actor, Manager, Mint};
use crate::store::{Holder, Store};
use crate::token::{Keyring, Token};

/// A gateway's parts without its listeners.
pub struct Parts {
    manager: Manager,
    gate: Gate,
}

impl Parts {
    /// Needs a Tokio runtime, and a store that has been opened before.
    pub fn new(config_file: &Path, master_key: &str) -> Result<Self, Failure> {
        let config = Config::load(config_file)?;
        let store = Store::new(config.store.location.clone(), config.store.max_connections);
        let keyring = std::sync::Arc::new(Keyring::new(&master_key.to_owned().into(), &[])?);
        let gate = Gate::new(&config, store.clone(), keyring.clone(), None);
        gate.auth.lease.trust_empty_caches();
        Ok(Self { manager: Manager { config: config.into(), store, keyring }, gate })
    }

    /// Mints `count` read-only tokens of a kind, in bulk and with no audit events, and gives their secrets.
    pub async fn mint(
        &self,
        kind: &str,
        owner: &str,
        count: usize,
    ) -> Result<Vec<String>, Failure> {
        let holder = match kind {
            "pat" => Holder::User(owner.parse()?),
            "bat" => Holder::Board(owner.parse()?),
            "eat" => Holder::Organization(owner.parse()?),
            _ => Holder::Services,
        };
        let mint =
            Mint::new(holder, "A benchmark's token".into(), Wanted::Preset("read_only".into()));
        let manager = &self.manager;
        let mut write = manager.store.write().await?;
        let model = manager.draft(&mut write, &Actor::Operator, mint).await?;
        let mut secrets = Vec::with_capacity(count);
        while secrets.len() < count {
            let batch = Vec::from_iter((secrets.len()..count).take(20_000).map(|_| {
                let id = RecordId::generate();
                manager.with_secret(Token { budget: id.clone(), id, ..model.clone() })
            }));
            manager.keep(&mut write, &batch).await?;
            secrets.extend(batch.iter().map(|minted| minted.secret.expose().to_owned()));
        }
        write.commit().await?;
        Ok(secrets)
    }

    pub fn digest(&self, secret: &str) -> [u8; 32] {
        self.manager.keyring.digest(secret).0
    }

    pub fn matches(&self, target: &str) -> bool {
        let find = |target| {
            self.manager
                .config
                .router
                .find("localhost", &target)
                .is_ok_and(|matched| matched.is_some())
        };
        Target::parse(target.as_bytes()).is_ok_and(find)
    }

    /// All nine checks on a GET, from its head to the verdict.
    pub async fn allows(&self, target: &str, headers: &HeaderMap) -> bool {
        self.judge(target, headers, &Findings::default()).await.is_some()
    }

    /// The pure decision and the limiter alone, as closures over a request that was allowed.
    pub async fn with_stages(
        &self,
        target: &str,
        headers: &HeaderMap,
        run: impl FnOnce(&dyn Fn() -> bool, &dyn Fn() -> bool),
    ) -> Option<()> {
        let (config, findings, occasion) =
            (&*self.manager.config, Findings::default(), Occasion::second_look(None));
        self.judge(target, headers, &findings).await?;
        let reading =
            Reading::of(config, "GET", target.as_bytes(), Some("localhost"), headers).ok()?;
        let (ask, principal) = (reading.matched()?.ask("GET"), findings.principal()?);
        let board = self.gate.auth.board(ask.place.board()?).await.ok()??;
        let budget = self.gate.limiter.budget(principal.budget_key());
        let decide = || {
            admit(&config.rules, principal, None, occasion.now)
                .and_then(|admitted| admitted.authorize(&ask, Some(&board)))
                .is_ok()
        };
        let spend = || {
            futures_util::FutureExt::now_or_never(self.gate.limiter.spend(
                &budget,
                &config.default_limit,
                Instant::now(),
            ))
            .is_some()
        };
        run(&decide, &spend);
        Some(())
    }

    async fn judge(&self, target: &str, headers: &HeaderMap, findings: &Findings) -> Option<()> {
        let (config, occasion) =
            (&*self.manager.config, Occasion { counts: true, ..Occasion::second_look(None) });
        let reading =
            Reading::of(config, "GET", target.as_bytes(), Some("localhost"), headers).ok()?;
        let credential = self.gate.credential(config, &reading).ok()??;
        let admitted = self.gate.identify(config, credential, occasion, findings).await.ok()?;
        self.gate.authorize(config, admitted, &reading, None, findings).await.ok().map(drop)
    }
}
