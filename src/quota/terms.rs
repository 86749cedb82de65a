//! Which quotas a principal spends from.

use percent_encoding::utf8_percent_encode;

use crate::config::Config;
use crate::limit::{BudgetKind, Period, Quota, QuotaStatus, Quotas};
use crate::policy::Principal;
use crate::store::NoticeType;
use crate::string_types::URL_RESERVED;

#[derive(Clone, Copy)]
pub struct Terms<'a> {
    principal: &'a Principal,
    own: &'a Quotas,
    owners: &'a Quotas,
    config: &'a Config,
}

impl<'a> Terms<'a> {
    /// Returns `None` if it has no quota.
    #[inline]
    pub fn of(principal: &'a Principal, config: &'a Config) -> Option<Self> {
        let (principal, defaults) = (principal.spender(), &config.quota);
        let own = principal.proof.token().and_then(|token| token.quota.as_ref());
        let (own, owners) =
            (own.unwrap_or(&defaults.default), principal.owner_quota().unwrap_or(&defaults.owner));
        let has_any = !own.is_off() || (!owners.is_off() && principal.owner().is_some());
        has_any.then_some(Self { principal, own, owners, config })
    }

    /// In the order in which they are spent. Units that are taken and then refunded could refuse
    /// someone else meanwhile, so the owner's come last.
    pub(super) fn list(self) -> impl Iterator<Item = (BudgetKind, Quota)> + Clone {
        let owners = if self.principal.owner().is_some() { self.owners.list() } else { &[] };
        let own = self.own.list().iter().rev().map(|quota| (BudgetKind::Credential, *quota));
        own.chain(owners.iter().rev().map(|quota| (BudgetKind::Owner, *quota)))
    }

    /// What a webhook is told when this quota first refuses a request, if any wants to know.
    pub(super) fn notice(self, status: &QuotaStatus) -> Option<serde_json::Value> {
        self.config.announces(NoticeType::QuotaExhausted).then(|| {
            let (owner_kind, owner_id) = self.principal.owner().unzip();
            serde_json::json!({
                "of": status.of, "limit": status.quota.limit, "period": status.quota.period,
                "tokenId": self.principal.proof.id(), "ownerType": owner_kind, "ownerId": owner_id,
            })
        })
    }

    /// This is stored, so it must never change. It is plain ASCII, which a statement can hold as it is.
    pub(super) fn count_name(self, of: BudgetKind, period: Period) -> String {
        let encoded = |id: &str| utf8_percent_encode(id, URL_RESERVED).to_string();
        match self.principal.owner().filter(|_| of == BudgetKind::Owner) {
            Some((kind, id)) => format!("{period}:{kind}:{}", encoded(id)),
            None => format!("{period}:credential:{}", encoded(&self.principal.quota_key())),
        }
    }
}
