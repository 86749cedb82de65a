//! Quotas, costs, and the cap on requests under way.

mod concurrency;
mod fleets;
mod interfaces;
mod spending;

use crate::rig::{Gateway, Reply, Rig, Token};

const BOARD: &str = "GET /boards/b1";

fn with_quota(rig: &Rig, quota: &str) -> Token {
    rig.mint(&format!("--kind bat --board b1 --preset read_write --quota {quota}"))
}

/// How many requests pass before the quota refuses one.
#[track_caller]
fn until_spent(gateway: &Gateway, line: &str, token: &str) -> usize {
    let mut replies = (0..5000).map(|passed| (passed, gateway.call(line, token)));
    let (passed, last) = replies.find(|(_, reply)| reply.status != 200).expect("a refusal");
    last.refused(429, "QUOTA_EXCEEDED");
    passed
}

#[track_caller]
fn remaining(reply: Reply) -> u64 {
    reply.header("x-quota-remaining").expect("X-Quota-Remaining").parse().unwrap()
}

fn statements(gateway: &Gateway) -> f64 {
    gateway.metric("tollgate_quota_statements_total")
}
