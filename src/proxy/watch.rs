//! Watches a request that lasts: ends it when its access is taken away.

use std::time::{Duration, Instant};

use tokio::time::sleep_until;

use super::exchange::Exchange;
use crate::access::{Denial, Principal};
use crate::gate::{Destination, Findings, McpMessage, Occasion};

/// The wall clock can be set forward, and expiry goes by it.
const LONGEST_UNCHECKED: Duration = Duration::from_secs(30);

impl Exchange<'_> {
    /// Judges the request again after each change, at its expiry and when the lease would lapse.
    pub async fn access_lost(&self, message: Option<&McpMessage>) -> Denial {
        let mut changes = self.connection.gateway.gate.auth.changes();
        loop {
            // Marked as seen first, so a change during the check is not missed.
            changes.mark_unchanged();
            let holds_until = match self.judge_again(message).await {
                Ok(holds_until) => holds_until,
                Err(denial) => return denial,
            };
            tokio::select! {
                _ = changes.changed() => {}
                () = sleep_until(holds_until.into()) => {}
            }
            // A burst of changes costs each stream one look, not one look each.
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }

    /// Checks the request under the present configuration and records, without spending its rate
    /// limit. Gives the time until which only a change could alter the verdict.
    pub async fn judge_again(&self, message: Option<&McpMessage>) -> Result<Instant, Denial> {
        self.judge_into(message, &Findings::default()).await
    }

    /// The caller as the records now stand.
    pub async fn principal_now(&self) -> Result<Principal, Denial> {
        let findings = Findings::default();
        self.judge_into(None, &findings).await?;
        findings.principal().cloned().ok_or(Denial::NoCredential)
    }

    async fn judge_into(
        &self,
        message: Option<&McpMessage>,
        findings: &Findings,
    ) -> Result<Instant, Denial> {
        let gateway = &self.connection.gateway;
        let (gate, settings) = (&gateway.gate, gateway.settings.load_full());
        let config = settings.config();
        let occasion = Occasion::second_look(self.occasion.client);
        let reading = self.read(config).map_err(|_| Denial::NoRoute)?;
        let unchecked_until = occasion.arrived + LONGEST_UNCHECKED;
        let Some(credential) = gate.credential(config, &reading)? else {
            return Ok(unchecked_until);
        };
        let admitted = gate.identify(config, credential, occasion, findings).await?;
        if !matches!(reading.destination, Destination::Own(_)) {
            gate.authorize(config, admitted, &reading, message, findings).await?;
        }
        let principal = findings.principal().ok_or(Denial::NoCredential)?;
        let expiry =
            occasion.arrived + principal.expires_at().since(occasion.now).min(LONGEST_UNCHECKED);
        Ok(expiry.min(gate.auth.lease.lapses_at().unwrap_or(occasion.arrived)))
    }
}
