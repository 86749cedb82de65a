//! The order of the checks, and what each verdict holds, on a store in a temporary folder.

use http::HeaderMap;

use super::{Decision, Gate, Mode, NO_BODY, Request, Verdict};
use crate::endpoints::ENDPOINTS;
use crate::manage::{Actor, Manager, Mint, prepare_store};
use crate::policy::fixtures::config;
use crate::policy::{Check, Denial, RequestedScopes};
use crate::store::TokenCollection;
use crate::token::Keyring;

const ROUTES: &str = r#"
    access.membership = "upstream"
    rate_limit = { default = "3/1h", anonymous = "2/1h" }
    cors.origins = ["https://app.example"]
    routes = [
        { path = "/open", public = true },
        { path = "/watched/{boardId}", mode = "observe", read = "cards:read" },
        { path = "/boards/{boardId}", read = "cards:read", write = "cards:write" },
    ]"#;

struct World {
    manager: Manager,
    gate: Gate,
    /// With a read-only token for the board `b1`.
    with_token: HeaderMap,
    _folder: tempfile::TempDir,
}

impl World {
    async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("store.db");
        let config = config(&format!("store.url = 'sqlite://{}'\n{ROUTES}", file.display()));
        let keyring = std::sync::Arc::new(Keyring::new(&"k".repeat(40).into(), &[]).unwrap());
        let store = config.store.open();
        prepare_store(&store, &keyring, None).await.unwrap();
        let manager = Manager::new(config, store, keyring);
        let gate = Gate::new(&manager, None, &ENDPOINTS);
        gate.authenticator.lease.trust_empty_caches();

        let board = TokenCollection::Board("b1".parse().unwrap());
        let mint = Mint::new(board, "test".into(), RequestedScopes::Unstated);
        let minted = manager.mint(&Actor::Operator, mint).await.unwrap();
        let with_token =
            headers(&[("authorization", &format!("Bearer {}", minted.secret.expose()))]);
        Self { manager, gate, with_token, _folder: folder }
    }

    async fn ask<'a>(
        &'a self,
        mode: Mode<'_>,
        line: &'a str,
        headers: &'a HeaderMap,
    ) -> Verdict<'a> {
        let (method, target) = line.split_once(' ').unwrap();
        let request = Request::new(method, "host", target.as_bytes(), headers);
        self.gate.evaluate(&self.manager.config, request, mode, NO_BODY).await
    }
}

fn headers(pairs: &[(&str, &str)]) -> HeaderMap {
    pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

#[tokio::test]
async fn a_refusal_names_the_first_check_that_failed() {
    let (world, none) = (World::new().await, HeaderMap::new());
    let made_up = headers(&[("authorization", "Bearer nonsense")]);
    for (line, headers, failed) in [
        ("GET /boards/../b1", &none, Check::Target),
        ("POST /boards/b2", &none, Check::Credential),
        ("POST /boards/b2", &made_up, Check::Validity),
        ("POST /boards/b2", &world.with_token, Check::Reach),
        ("GET /nowhere", &world.with_token, Check::Reach),
        ("POST /boards/b1", &world.with_token, Check::Scopes),
    ] {
        let verdict = world.ask(Mode::DryRun, line, headers).await;
        assert!(verdict.denial().is_some(), "{line}");
        assert_eq!(verdict.findings.trail.last, failed, "{line}");
        assert!(!verdict.findings.trail.has(Check::Billing), "{line}");
    }
}

#[tokio::test]
async fn only_a_request_that_passed_every_check_has_a_pass() {
    let world = World::new().await;
    for (line, board, is_waived) in [
        ("GET /boards/b1", Some("b1"), false),
        ("GET /open", None, false),
        ("GET /watched/b2", None, true),
    ] {
        let Verdict { decision, findings } = world.ask(Mode::Live, line, &world.with_token).await;
        let Decision::Permit(permit) = decision else { panic!("{line}") };
        assert_eq!(permit.pass.as_ref().and_then(|pass| pass.board()), board);
        assert_eq!(findings.waived.is_some(), is_waived, "{line}");
    }
    assert!(
        world.ask(Mode::Live, "GET /watched/b1/..", &world.with_token).await.denial().is_some()
    );
}

#[tokio::test]
async fn a_refused_request_spends_its_limit_and_a_dry_run_does_not() {
    let world = World::new().await;
    for mode in [[Mode::DryRun; 3], [Mode::Live; 3]].concat() {
        let verdict = world.ask(mode, "GET /boards/b2", &world.with_token).await;
        assert!(matches!(verdict.denial(), Some(Denial::OutOfReach(_))));
    }
    let verdict = world.ask(Mode::Live, "GET /boards/b1", &world.with_token).await;
    assert!(matches!(verdict.denial(), Some(Denial::RateLimited(_))));
}

#[tokio::test]
async fn strangers_spend_their_own_limit_but_a_preflight_does_not() {
    let (world, none) = (World::new().await, HeaderMap::new());
    let asking =
        headers(&[("origin", "https://app.example"), ("access-control-request-method", "GET")]);
    for line in ["GET /open", "GET /boards/b1"] {
        let preflight = world.ask(Mode::Live, "OPTIONS /boards/b1", &asking).await;
        assert!(matches!(preflight.decision, Decision::Preflight(_)));
        assert!(!matches!(
            world.ask(Mode::Live, line, &none).await.denial(),
            Some(Denial::RateLimited(_))
        ));
    }
    assert!(matches!(
        world.ask(Mode::Live, "GET /open", &none).await.denial(),
        Some(Denial::RateLimited(_))
    ));
    let whoami = world.ask(Mode::Live, "GET /api/v1/whoami", &world.with_token).await;
    assert!(matches!(whoami.decision, Decision::Endpoint(_)));
}
