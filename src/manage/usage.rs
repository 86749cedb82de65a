//! What a token or a grant has used.

use super::{Manager, Result};
use crate::directory::RecordId;
use crate::policy::Principal;
use crate::quota::Standing;
use crate::store::{Db, USAGE_DAYS, UsageHistory};

pub struct CredentialUsage {
    pub history: UsageHistory,
    pub quotas: Vec<Standing>,
    /// Whom it stands for. A grant whose user is gone has nobody.
    pub principal: Option<Principal>,
}

impl Manager {
    pub(super) async fn usage(
        &self,
        mut db: Db,
        id: &RecordId,
        principal: Option<Principal>,
    ) -> Result<CredentialUsage> {
        let history = db.usage(&[id], USAGE_DAYS).await?.remove(id).unwrap_or_default();
        // The pool may have only this one connection.
        drop(db);
        let quotas = match &principal {
            Some(principal) => self.ledger.standings(principal, &self.config).await?,
            None => Vec::new(),
        };
        Ok(CredentialUsage { history, quotas, principal })
    }
}
