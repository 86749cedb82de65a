//! What a request holds until it ends: its slots under `concurrent`, and its cost in quota.

use std::num::NonZeroU32;
use std::sync::Arc;

use super::Gate;
use crate::authn::Caller;
use crate::config::Config;
use crate::limit::{BudgetKind, Slot};
use crate::mcp::Message;
use crate::policy::{Denial, Route};
use crate::quota::Charge;

/// What a request holds until it ends. Dropping it frees the slots, and refunds what was not kept.
#[derive(Default)]
pub struct Dues {
    pub(super) slots: [Option<Slot>; 2],
    pub charge: Charge,
}

impl Gate {
    pub(super) async fn take_slots(
        &self,
        config: &Config,
        caller: &Caller,
        route: &Route,
    ) -> Result<Box<Dues>, Denial> {
        let take = async |budget, most: NonZeroU32, of| {
            Slot::take(budget, most).await.map(Some).ok_or(Denial::TooManyConcurrent(of, most))
        };
        let mut dues = Box::<Dues>::default();
        if let Some(most) = route.concurrent {
            let budget = caller.route_budget(&self.limiter, route);
            dues.slots[0] = take(budget, most, BudgetKind::Route).await?;
        }
        if let Some(most) = config.rate_limit.concurrent {
            dues.slots[1] = take(Arc::clone(&caller.budget), most, BudgetKind::Credential).await?;
        }
        Ok(dues)
    }
}

/// A tool's own cost takes the place of its route's.
pub fn cost_of(route: &Route, method: &str, message: Option<&Message>) -> u64 {
    let of_tool = route.mcp.as_ref().and_then(|mcp| message?.tool(mcp)?.cost);
    of_tool.unwrap_or_else(|| route.cost.of(method))
}
