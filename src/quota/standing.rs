//! How a principal's quotas stand, for people and programs to read.

use serde::Serialize;
use utoipa::ToSchema;

use super::Ledger;
use super::count::Count;
use super::holding::used;
use super::terms::Terms;
use crate::config::Config;
use crate::limit::{BudgetKind, Period, Quota, QuotaStatus, Reset};
use crate::policy::Principal;
use crate::store::{QuotaRound, StoreError};
use crate::time::Timestamp;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Quota)]
pub struct Standing {
    /// `token` for the credential's own, or `owner`.
    #[schema(value_type = String)]
    pub of: BudgetKind,
    pub limit: u64,
    /// It can be above a limit that was lowered.
    pub used: u64,
    pub period: Period,
    /// Null for a total.
    pub resets_at: Option<Timestamp>,
}

impl Standing {
    pub fn remaining(&self) -> u64 {
        self.limit.saturating_sub(self.used)
    }

    pub fn is_owners(&self) -> bool {
        self.of == BudgetKind::Owner
    }

    pub fn quota(&self) -> Quota {
        Quota { limit: self.limit, period: self.period }
    }

    pub fn status(&self) -> QuotaStatus {
        let now = Timestamp::now();
        let reset = Reset::new(self.period.around(now), now);
        QuotaStatus { of: self.of, quota: self.quota(), remaining: self.remaining(), reset }
    }
}

impl Ledger {
    /// The credential's own first, and then by period. It spends nothing, and with no quota it asks
    /// nothing. What other gateways have spent since their last report is missing.
    pub async fn standings(
        &self,
        principal: &Principal,
        config: &Config,
    ) -> Result<Vec<Standing>, StoreError> {
        let Some(terms) = Terms::of(principal, config) else { return Ok(Vec::new()) };
        let mut quotas = Vec::from_iter(terms.list());
        quotas.sort_by_key(|(of, quota)| (*of, quota.period));
        let names =
            Vec::from_iter(quotas.iter().map(|(of, quota)| terms.count_name(*of, quota.period)));
        let ids_at = |time| {
            let rows = names.iter().zip(&quotas);
            Vec::from_iter(
                rows.map(|(name, (_, quota))| Count::row_id(name, quota.period.around(time))),
            )
        };
        let mut ids = ids_at(Timestamp::now());
        let mut answer = loop {
            let round = QuotaRound { reads: ids.clone(), ..Default::default() };
            let answer = self.store.read().await?.quota_counts(round).await?;
            // The store's clock may be in another period than ours.
            if std::mem::replace(&mut ids, ids_at(answer.now)) == ids {
                break answer;
            }
        };
        let standing = |(((of, Quota { limit, period }), name), id): ((_, &String), String)| {
            let (window, mut row) =
                (period.around(answer.now), answer.counts.remove(&id).unwrap_or_default());
            let local = self.counts.lock().get(name.as_str()).cloned();
            local.inspect(|count| count.update(window, &mut row));
            Standing { of, limit, used: used(&row, answer.now), period, resets_at: window.end }
        };
        Ok(quotas.iter().copied().zip(&names).zip(ids).map(standing).collect())
    }
}
