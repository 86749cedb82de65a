//! The flags of `tollgate token create`.

use std::str::FromStr;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use crate::cli::context::{Result, wrong_usage};
use crate::directory::{BoardId, OrganizationId, UserId};

use crate::manage::{Expiry, Mint};
use crate::policy::RequestedScopes;
use crate::string_types::Invalid;
use crate::time::Span;
use crate::token::{Addresses, Kind, Network, Scope};

#[derive(clap::Args)]
pub struct Create {
    /// A personal, board, enterprise or service token
    #[arg(long, ignore_case = true, value_parser = kinds())]
    kind: Kind,
    /// What the token is for
    #[arg(long)]
    name: String,
    /// The owner of a pat
    #[arg(long, value_name = "ID")]
    user: Option<UserId>,
    /// The board of a bat; or, repeated, the chosen boards of a pat or an eat
    #[arg(long, value_name = "ID")]
    board: Vec<BoardId>,
    /// The owner of an eat
    #[arg(long, value_name = "ID")]
    organization: Option<OrganizationId>,
    /// read_only, read_write, full_access or one of your own
    #[arg(long, conflicts_with = "scope")]
    preset: Option<String>,
    /// A scope to grant; repeat it for more
    #[arg(long)]
    scope: Vec<Scope>,
    /// How long it lasts, or "never"
    #[arg(long, value_name = "TIME", default_value = "90d")]
    expires: Expiry,
    /// An address or range that may use it; repeat it for more
    #[arg(long, value_name = "CIDR", value_delimiter = ',')]
    allow: Vec<Network>,
    /// Its own rate limit, such as 60/1m or "20/1s,10000/1d" or off
    #[arg(long, value_name = "LIMIT")]
    rate_limit: Vec<String>,
    /// Its own quota, such as 10000/month or "500/day,10000/month" or off
    #[arg(long, value_name = "QUOTA")]
    quota: Vec<String>,
}

pub(super) fn kinds() -> impl TypedValueParser<Value = Kind> {
    let kinds = [Kind::Personal, Kind::Board, Kind::Enterprise, Kind::Service];
    let words = kinds.map(|kind| PossibleValue::new(kind.as_str()).alias(kind.infix()));
    PossibleValuesParser::new(words)
        .try_map(|word| word.to_lowercase().replace("svc", "service").parse())
}

impl FromStr for Expiry {
    type Err = Invalid;

    fn from_str(text: &str) -> std::result::Result<Self, Invalid> {
        if text.trim().eq_ignore_ascii_case("never") {
            Ok(Self::Never)
        } else {
            text.parse().map(|Span(length)| Self::After(length))
        }
    }
}

/// Reads the values of a repeated flag as one list.
fn joined<T: FromStr<Err = Invalid>>(flag: &str, values: &[String]) -> Result<Option<T>> {
    let parsed = (!values.is_empty()).then(|| values.join(",").parse()).transpose();
    parsed.map_err(|error| wrong_usage(&format!("{flag}: {error}")))
}

impl Create {
    pub fn into_mint(self) -> Result<Mint> {
        let owner = Mint::owned_by(self.kind, self.user, &self.board, self.organization);
        let (collection, boards) = owner.ok_or_else(|| {
            wrong_usage(match self.kind {
                Kind::Personal => {
                    "--kind pat takes --user, any number of --board, and no --organization"
                }
                Kind::Board => "--kind bat takes one --board, and no --user or --organization",
                Kind::Enterprise => {
                    "--kind eat takes --organization, any number of --board, and no --user"
                }
                Kind::Service => "--kind service takes no --user, --board or --organization",
            })
        })?;
        let wanted = match self.preset {
            Some(preset) => RequestedScopes::Preset(preset),
            None if self.scope.is_empty() => RequestedScopes::Unstated,
            None => RequestedScopes::Scopes(self.scope),
        };
        let (limit, quota) =
            (joined("--rate-limit", &self.rate_limit)?, joined("--quota", &self.quota)?);
        let (expiry, addresses) = (self.expires, Addresses(self.allow));
        Ok(Mint {
            expiry,
            addresses,
            boards,
            limit,
            quota,
            ..Mint::new(collection, self.name, wanted)
        })
    }
}
