//! Every reason to refuse a request.

use std::num::NonZeroU32;

use crate::input::Size;
use crate::limit::{BudgetKind, QuotaStatus, RateLimitStatus};
use crate::room::Full;
use crate::token::Scope;

/// The message is the precise cause, for the log and `explain`. The client is told less.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Denial {
    #[error("{0}")]
    Ambiguous(&'static str),
    /// What is wrong, and the setting that would allow it.
    #[error("{0}; to allow that, set {1} on its route")]
    NeedsSetting(&'static str, &'static str),
    #[error("no credential was sent")]
    NoCredential,
    #[error("the Authorization header holds no token of ours")]
    OtherScheme,
    #[error("{0}")]
    MalformedCredential(&'static str),
    #[error("a cookie or Basic credential was sent with a write from another origin")]
    CrossSite,
    #[error("the credential is not valid: {0}")]
    BadCredential(&'static str),
    #[error("the store cannot be asked")]
    StoreUnavailable,
    #[error("none of the issuer's keys has been fetched yet, so no JWT can be checked")]
    KeysUnavailable,
    #[error("the app did not say who is signed in; the log has the cause")]
    SignInUnavailable,
    #[error("the client's address is not among those that the token allows")]
    Address,
    #[error("the account is suspended")]
    Suspended,
    #[error("the account is inactive")]
    Inactive,
    #[error("the {}rate limit of {} is used up", .0.budget.map(|kind| format!("{kind} ")).unwrap_or_default(), .0.rate)]
    RateLimited(RateLimitStatus),
    #[error("the {0}'s cap of {1} requests under way is reached")]
    TooManyConcurrent(BudgetKind, NonZeroU32),
    #[error("the {} quota of {} has {} left, which is less than the request costs", .0.of, .0.quota, .0.remaining)]
    QuotaExceeded(QuotaStatus),
    #[error("another gateway holds the rest of the quota, and does not answer")]
    QuotaUnavailable,
    /// The message names the parameter, and may repeat the client's own name for it.
    #[error("{0}")]
    BadParameter(Box<str>),
    #[error("{0}")]
    UnsupportedBody(&'static str),
    #[error("the body is larger than the limit of {0}")]
    BodyTooLarge(Size),
    #[error("the lookup {0} gave no answer; the log has the cause")]
    LookupUnavailable(std::sync::Arc<str>),
    #[error(
        "the gateway is at server.max_connections or server.max_buffered, or the caller at its share"
    )]
    Overloaded,
    #[error("no route matches")]
    NoRoute,
    #[error("{0}")]
    OutOfReach(&'static str),
    #[error("the MCP session is another principal's")]
    ForeignSession,
    #[error("{0}")]
    NeverReaches(&'static str),
    #[error("the app's required header {0} has no value for this caller")]
    MissingHeader(Box<str>),
    #[error("the route has no rule for this method")]
    NoRule,
    #[error("the credential does not hold the scope {0}")]
    TokenLacks(Scope),
    #[error("no role of its user here holds the scope {0}")]
    RoleLacks(Scope),
    #[error("the board's billing state does not allow this request")]
    Billing,
}

impl From<Full> for Denial {
    fn from(_: Full) -> Self {
        Self::Overloaded
    }
}

impl Denial {
    pub const EXPIRED: Self = Self::BadCredential("it has expired");

    /// Whether the request could not even be put on a route.
    pub fn is_of_target(&self) -> bool {
        matches!(self, Self::Ambiguous(_) | Self::NeedsSetting(..))
    }

    /// Whether there was no credential to look up.
    pub fn lacks_credential(&self) -> bool {
        use Denial::{CrossSite, MalformedCredential, NoCredential, OtherScheme};
        matches!(self, NoCredential | OtherScheme | MalformedCredential(_) | CrossSite)
    }

    /// Whether a valid credential asked for something that it may not do.
    pub fn is_of_rights(&self) -> bool {
        use Denial::{
            Billing, MissingHeader, NeverReaches, NoRule, OutOfReach, RoleLacks, TokenLacks,
        };
        matches!(
            self,
            OutOfReach(_)
                | MissingHeader(_)
                | NeverReaches(_)
                | NoRule
                | TokenLacks(_)
                | RoleLacks(_)
                | Billing
        )
    }
}
