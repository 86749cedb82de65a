//! The identity behind a credential, with every record that is needed to authorize it.

use super::{Delegation, Denial};
use crate::directory::{Account, Board, BoardId, RecordId, RecordKind, UserId};
use crate::limit::Limit;
use crate::time::Timestamp;
use crate::token::{EmbedSession, Owner, State, Token};

#[derive(Debug, Clone)]
#[expect(clippy::large_enum_variant, reason = "most are tokens, and a box would cost a cache miss")]
pub enum Principal {
    /// `account` is set only for a personal token or a person's grant. An OAuth access token is
    /// judged as a token with its grant's id, and has a `delegation`.
    Token {
        token: Token,
        account: Option<Box<Account>>,
        delegation: Option<Box<Delegation>>,
        /// For a service token, the person from whom it stems.
        maker: Option<UserId>,
        /// The plan of the owner that it counts toward, unless that is in `account`.
        plan: Option<Limit>,
    },
    /// A JWT or a sign-in. `sign_in` is the id of one that the store keeps.
    Person {
        account: Box<Account>,
        expires_at: Timestamp,
        sign_in: Option<RecordId>,
        /// Whether they signed in by OIDC or by the app's session.
        is_session: bool,
    },
    Embed(Box<EmbedPrincipal>),
}

#[derive(Debug, Clone)]
pub struct EmbedPrincipal {
    pub session: EmbedSession,
    pub board: Board,
    pub creator: Principal,
}

impl Principal {
    pub fn auth_type(&self) -> &'static str {
        match self {
            Self::Token { delegation: Some(_), account: Some(_), .. } => "oauth",
            Self::Token { delegation: Some(_), .. } => "workload",
            Self::Token { token, .. } => match token.owner {
                Owner::User(_) => "api_token",
                Owner::Board(_) => "board_token",
                Owner::Organization { .. } => "enterprise_token",
                Owner::Service { .. } => "service_token",
            },
            Self::Person { is_session: true, .. } => "session",
            Self::Person { .. } => "jwt",
            Self::Embed(_) => "embed",
        }
    }

    pub fn token(&self) -> Option<&Token> {
        match self {
            Self::Token { token, .. } => Some(token),
            _ => None,
        }
    }

    pub fn session(&self) -> Option<&EmbedSession> {
        match self {
            Self::Embed(embedded) => Some(&embedded.session),
            _ => None,
        }
    }

    pub fn account(&self) -> Option<&Account> {
        match self {
            Self::Token { account, .. } => account.as_deref(),
            Self::Person { account, .. } => Some(account),
            Self::Embed(_) => None,
        }
    }

    pub fn delegation(&self) -> Option<&Delegation> {
        if let Self::Token { delegation, .. } = self { delegation.as_deref() } else { None }
    }

    /// The boards that the person chose for a grant. It is judged like a board token for each.
    pub(super) fn granted_boards(&self) -> Option<&[BoardId]> {
        self.delegation()?.boards.as_deref()
    }

    /// Those of an enterprise token or a grant, unless it reaches all.
    pub fn chosen_boards(&self) -> Option<&[BoardId]> {
        self.granted_boards().or(self.token()?.owner.chosen_boards())
    }

    /// Whether the credential works on board routes only, and on no board but its own.
    pub(super) fn is_pinned(&self) -> bool {
        self.session().is_some()
            || self.granted_boards().is_some()
            || self.token().is_some_and(|t| matches!(t.owner, Owner::Board(_)))
    }

    /// The id of the token or the embed session.
    pub fn credential_id(&self) -> Option<&RecordId> {
        self.token().map(|token| &token.id).or(self.session().map(|session| &session.id))
    }

    /// Returns the directory's user or a service token's own, but never an embed session's viewer.
    pub fn user_id(&self) -> Option<&UserId> {
        match self.token().map(|token| &token.owner) {
            Some(Owner::Service { user, .. }) => Some(user).filter(|_| self.delegation().is_none()),
            _ => self.account().map(|account| &account.user.id),
        }
    }

    pub fn email(&self) -> Option<&str> {
        self.account()?.user.email.as_deref()
    }

    /// Returns the key of its rate limit. A token shares it with its rotations, and a JWT with
    /// the same user's other JWTs.
    pub fn budget_key(&self) -> std::sync::Arc<str> {
        match self {
            Self::Token { token, .. } => token.budget.clone().into(),
            // A record's id has no colon, so no user's id can collide with one.
            Self::Person { account, .. } => format!("user:{}", account.user.id).into(),
            Self::Embed(embedded) => embedded.session.id.clone().into(),
        }
    }

    /// The user, board or organization toward whose budget it counts.
    pub fn owner(&self) -> Option<(RecordKind, &str)> {
        match self {
            Self::Person { account, .. } => Some((RecordKind::User, account.user.id.as_str())),
            Self::Embed(embedded) => embedded.creator.owner(),
            Self::Token { token, maker, .. } => token
                .owner
                .record()
                .or(maker.as_ref().map(|user| (RecordKind::User, user.as_str()))),
        }
    }

    /// The rate limit that the directory gives to [`Self::owner`].
    pub fn plan(&self) -> Option<&Limit> {
        match self {
            Self::Person { account, .. } | Self::Token { account: Some(account), .. } => {
                account.user.rate_limit.as_ref()
            }
            Self::Token { plan, .. } => plan.as_ref(),
            Self::Embed(embedded) => embedded.creator.plan(),
        }
    }

    /// Returns when the credential expires. An embed session does not outlive its creator.
    pub fn expires_at(&self) -> Timestamp {
        match self {
            Self::Token { token, .. } => token.expires_at.unwrap_or(Timestamp::MAX),
            Self::Person { expires_at, .. } => *expires_at,
            Self::Embed(embedded) => embedded.session.expires_at.min(embedded.creator.expires_at()),
        }
    }

    pub(super) fn check_validity(&self, now: Timestamp) -> Result<(), Denial> {
        let state = match self {
            Self::Token { token, .. } => token.state(now),
            Self::Person { expires_at, .. } if *expires_at <= now => State::Expired,
            Self::Person { .. } => State::Active,
            Self::Embed(embedded) => embedded.session.state(now),
        };
        match state {
            State::Active => Ok(()),
            State::Expired => Err(Denial::EXPIRED),
            State::Revoked => Err(Denial::BadCredential("it was revoked")),
        }
    }
}
