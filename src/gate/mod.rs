//! The nine checks in order, with the look-ups between them. The proxy, the watch on requests
//! under way and `explain` all come through here.

mod mcp;
mod own;
mod presence;
mod reading;
mod strict_json;
mod webdav;

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

pub use mcp::McpMessage;
pub use own::Own;
pub use presence::comes_from_us;
pub use reading::{Destination, Reading};

use crate::access::{Admitted, Ask, Denial, Exposure, Matched, Pass, Principal, admit};
use crate::auth::{Authenticator, Cached, Caller, Credential, Form};
use crate::config::Config;
use crate::directory::Board;
use crate::limit::{Limiter, SharedLimits, Standing};
use crate::store::Store;
use crate::time::Timestamp;
use crate::token::{Keyring, SecretFinder};

pub struct Gate {
    pub auth: Authenticator,
    pub limiter: Arc<Limiter>,
}

/// Who is asking, and when.
#[derive(Clone, Copy)]
pub struct Occasion {
    pub client: Option<IpAddr>,
    pub arrived: Instant,
    pub now: Timestamp,
    /// False for a second look, which neither spends the rate limit nor counts as a use.
    pub counts: bool,
}

impl Occasion {
    pub fn second_look(client: Option<IpAddr>) -> Self {
        Self { client, arrived: Instant::now(), now: Timestamp::now(), counts: false }
    }
}

/// What the checks found on their way. It holds what a [`Pass`] borrows, and tells the log and
/// the rate-limit headers about a request that was refused.
#[derive(Default)]
pub struct Findings {
    caller: OnceLock<Arc<Cached<Caller>>>,
    board: OnceLock<Option<Arc<Cached<Board>>>>,
    standing: OnceLock<Standing>,
}

impl Findings {
    pub fn principal(&self) -> Option<&Principal> {
        self.caller.get().map(|caller| &caller.principal)
    }

    pub fn standing(&self) -> Option<Standing> {
        self.standing.get().copied()
    }
}

impl Gate {
    pub fn new(
        config: &Config,
        store: Store,
        keyring: Arc<Keyring>,
        shared: Option<Arc<SharedLimits>>,
    ) -> Self {
        let limiter = Arc::new(Limiter::new(shared));
        Self { auth: Authenticator::new(config, store, keyring, Arc::clone(&limiter)), limiter }
    }

    pub fn secret_finder<'a>(
        &'a self,
        config: &'a Config,
        used: Option<Credential<'a>>,
    ) -> SecretFinder<'a> {
        let session = used.filter(|used| used.form == Form::Embed).map(|used| used.secret);
        SecretFinder { prefix: &config.prefix, keyring: &self.auth.keyring, session }
    }

    /// False when a record has changed or the lease has run out since the checks read them, which
    /// can happen while a check waits for the store or for Redis.
    pub fn still_holds(&self, findings: &Findings) -> bool {
        let board = findings.board.get().and_then(Option::as_deref);
        findings.caller.get().is_none_or(|caller| self.auth.are_current(caller, board))
    }

    /// Checks 2 to 6.
    pub async fn identify<'a>(
        &self,
        config: &'a Config,
        credential: Credential<'_>,
        occasion: Occasion,
        findings: &'a Findings,
    ) -> Result<Admitted<'a>, Denial> {
        let caller = self.auth.caller(credential).await?;
        let caller = findings.caller.get_or_init(|| caller);
        let admitted = admit(&config.rules, &caller.principal, occasion.client, occasion.now);
        if !occasion.counts || matches!(admitted, Err(Denial::BadCredential(_))) {
            return admitted;
        }
        self.auth.usage.note(caller, occasion.now);
        let admitted = admitted?;
        let own_limit = caller.principal.token().and_then(|token| token.limit.as_ref());
        let limit = own_limit.unwrap_or(&config.default_limit);
        match self.limiter.spend(&caller.budget, limit, occasion.arrived).await {
            Some(standing) if findings.standing.get_or_init(|| standing).retry_after.is_some() => {
                Err(Denial::RateLimited(standing))
            }
            _ => Ok(admitted),
        }
    }

    /// Checks 7 to 9. `message` is the body of a request to a route that speaks MCP.
    pub async fn authorize<'a>(
        &self,
        config: &'a Config,
        admitted: Admitted<'a>,
        reading: &'a Reading<'a>,
        message: Option<&'a McpMessage>,
        findings: &'a Findings,
    ) -> Result<Pass<'a>, Denial> {
        let matched = reading.matched().ok_or(Denial::NoRoute)?;
        let ask = match &matched.route.mcp {
            None => matched.ask(reading.method),
            Some(mcp) => match mcp::ask(&config.rules, mcp, reading.method, message)? {
                Some(ask) => ask,
                None => return Ok(admitted.pass_unplaced()),
            },
        };
        let board = match (findings.caller.get(), ask.place.board()) {
            (Some(caller), Some(id)) => self.auth.board_for(caller, id).await?,
            _ => self.board(&ask).await?,
        };
        let board = findings.board.get_or_init(|| board).as_deref().map(|board| &**board);
        let pass = admitted.authorize(&ask, board)?;
        // The app would send the request's headers back, with the keys that we added.
        if matches!(reading.method, "TRACE" | "TRACK")
            && config.upstreams[matched.route.upstream].gets_secrets()
        {
            return Err(Denial::NoRule);
        }
        if let Some(second) = &reading.second {
            Box::pin(self.authorize_transfer(admitted, reading.method, matched, second)).await?;
        }
        Ok(pass)
    }

    /// A COPY or MOVE reads one place and writes another, and a MOVE deletes the first.
    async fn authorize_transfer(
        &self,
        admitted: Admitted<'_>,
        method: &str,
        from: &Matched<'_>,
        to: &Matched<'_>,
    ) -> Result<(), Denial> {
        let mut asks = vec![from.ask("GET")];
        asks.extend((method == "MOVE").then(|| from.ask("DELETE")));
        if to.route.exposure != Exposure::Public {
            asks.extend([to.ask("PUT"), to.ask(method)]);
        }
        for ask in asks {
            let board = self.board(&ask).await?;
            admitted.authorize(&ask, board.as_deref().map(|board| &**board))?;
        }
        Ok(())
    }

    async fn board(&self, ask: &Ask<'_>) -> Result<Option<Arc<Cached<Board>>>, Denial> {
        match ask.place.board() {
            Some(id) => self.auth.board(id).await,
            None => Ok(None),
        }
    }
}
