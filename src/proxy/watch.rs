//! Watches a request that lasts, and ends it when its access is taken away.

use std::time::{Duration, Instant};

use tokio::time::sleep_until;

use super::exchange::Exchange;
use crate::config::Config;
use crate::gate::{Decision, Findings, Mode, NO_BODY, Verdict};
use crate::policy::Denial;
use crate::time::Timestamp;

/// Expiry goes by the wall clock, which can be set forward.
const MAX_UNCHECKED: Duration = Duration::from_secs(30);

/// Evaluates the request again after each change, at its expiry and when the lease would lapse.
/// It also ends one whose caller must make room for others.
pub async fn access_lost(exchange: &Exchange<'_>, first: &Findings) -> Denial {
    let mut shed = std::pin::pin!(exchange.request.seat.shed());
    let mut changes = exchange.gateway.gate.authenticator.changes();
    loop {
        // Marked as seen first, so a change during the check is not missed.
        changes.mark_unchanged();
        let holds_until = match recheck(exchange, first).await {
            Ok(holds_until) => holds_until,
            Err(denial) => return denial,
        };
        tokio::select! {
            _ = changes.changed() => {}
            () = sleep_until(holds_until.into()) => {}
            full = &mut shed => return full.into(),
        }
        // This way a burst of changes costs each stream only one check.
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Whether the credential expired or the configuration was reloaded, while the gate waited for a
/// body, a lookup or units of a quota. The gate itself notices a change of the records.
pub fn may_have_lapsed(exchange: &Exchange<'_>, verdict: &Verdict<'_>) -> bool {
    let findings = &verdict.findings;
    (findings.body().is_some() || findings.lookups().is_some() || findings.charge().is_some())
        && matches!(verdict.decision, Decision::Permit(_))
        && (!std::ptr::eq(&**exchange.gateway.snapshot.load(), exchange.snapshot)
            || findings.principal().is_some_and(|it| it.ends_at() <= Timestamp::now()))
}

/// Checks the request under the present configuration and records. Returns the time until which only
/// a change could alter the verdict.
pub async fn recheck(exchange: &Exchange<'_>, first: &Findings) -> Result<Instant, Denial> {
    let snapshot = exchange.gateway.snapshot.load_full();
    let verdict = evaluate_again(exchange, snapshot.config(), first).await;
    // A path that has become ambiguous is on no route any more.
    verdict.request().ok_or(Denial::NoRoute)?;
    verdict.denial().cloned().map_or(Ok(()), Err)?;
    // The app was told who is calling, so the request cannot go on as a stranger's.
    let lapsed = verdict.findings.ignored_cookies.get(first.ignored_cookies.len());
    let lapsed = lapsed.or(verdict.findings.waived.as_ref());
    lapsed.filter(|_| first.is_identified).cloned().map_or(Ok(()), Err)?;
    let (now, findings) = (Instant::now(), &verdict.findings);
    let Some(principal) = findings.principal().filter(|_| findings.waived.is_none()) else {
        return Ok(now + MAX_UNCHECKED);
    };
    // Each check is a use of the token, which must not come to look idle.
    let pause =
        snapshot.config().max_idle.map_or(MAX_UNCHECKED, |it| it.slack().min(MAX_UNCHECKED));
    let expiry = now + principal.ends_at().since(Timestamp::now()).min(pause);
    Ok(expiry.min(exchange.gateway.gate.authenticator.lease.lapses_at().unwrap_or(now)))
}

pub async fn evaluate_again<'a>(
    exchange: &Exchange<'a>,
    config: &'a Config,
    first: &Findings,
) -> Verdict<'a> {
    exchange
        .gateway
        .gate
        .evaluate(config, exchange.for_gate().again(), Mode::Again(first), NO_BODY)
        .await
}
