//! The checks, and the record of those that a request has met.

use crate::string_types::words;

words! {
    /// In the order of their numbers in the manual.
    #[derive(Default)]
    Check {
        #[default]
        Target = "target is unambiguous",
        Credential = "credential is present",
        Validity = "credential is valid",
        Address = "address is allowed",
        Account = "account is active",
        RateLimit = "within the rate limit",
        Reach = "route is within reach",
        Scopes = "scopes are held",
        Billing = "billing allows it",
        Quota = "within the quota",
    }
}

/// Which checks were begun. Every request begins with its target.
#[derive(Debug, Clone, Copy, Default)]
pub struct Trail {
    begun: u16,
    /// In a refusal, this is the one that failed.
    pub last: Check,
}

impl Trail {
    pub fn begin(&mut self, check: Check) {
        self.begun |= 1 << check as u16;
        self.last = check;
    }

    pub fn has(self, check: Check) -> bool {
        check == Check::Target || self.begun & 1 << check as u16 != 0
    }
}
