//! The usage of a token or a grant as JSON.

use serde::Serialize;
use utoipa::ToSchema;

use crate::manage::CredentialUsage;
use crate::quota::Standing;
use crate::store::RequestCounts;
use crate::time::Day;
use crate::token::Scopes;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct UsageRecord {
    /// Those of the last 90 days that had requests, oldest first.
    pub data: Vec<DayOfUsage>,
    /// The scopes that its allowed requests needed in those days.
    pub scopes_used: Scopes,
    /// Its quotas and its owner's, if there are any.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    pub quotas: Vec<Standing>,
}

#[derive(Serialize, ToSchema)]
pub struct DayOfUsage {
    /// In UTC, such as `2026-12-21`.
    pub day: Day,
    #[serde(flatten)]
    pub counts: RequestCounts,
}

impl From<CredentialUsage> for UsageRecord {
    fn from(CredentialUsage { history, quotas, .. }: CredentialUsage) -> Self {
        let data =
            history.days.into_iter().map(|(day, counts)| DayOfUsage { day, counts }).collect();
        Self { data, scopes_used: history.scopes, quotas }
    }
}
