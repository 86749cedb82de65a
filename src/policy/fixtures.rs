//! A small world for the examples beside the rules.

use super::{Denial, Pass, Principal, Subject, Target, Trail, verify};
use crate::config::Config;
use crate::directory::{Account, Board, RecordId, User};
use crate::input::Document;
use crate::time::Timestamp;
use crate::token::{Author, Owner, Token};

/// `text` is TOML, without the upstream.
pub fn config(text: &str) -> Config {
    let text = format!("upstreams.app.url = 'http://127.0.0.1:1'\n{text}");
    Config::parse(Document::new("test".into(), text), "".as_ref()).unwrap()
}

pub fn boards_app() -> Config {
    config(
        r#"routes = [
            { path = "/me", read = "profile:read" },
            { path = "/boards/{boardId}/**", read = "cards:read", write = "cards:write" },
        ]"#,
    )
}

pub fn board(id: &str, organization: &str) -> Board {
    let organization = organization.parse().ok();
    Board { organization, implied: false, ..Board::implied(id.parse().unwrap()) }
}

/// The user `ann`, with a role on each of these boards.
pub fn account(roles: &[(&str, &str)]) -> Account {
    let boards = roles.iter().map(|(id, role)| (id.parse().unwrap(), role.parse().unwrap()));
    Account { boards: boards.collect(), ..User::with_defaults("ann".parse().unwrap()).into() }
}

pub fn token(owner: Owner, scopes: &str) -> Token {
    let id = RecordId::generate();
    Token {
        budget: id.clone(),
        id,
        owner,
        name: "example".into(),
        hint: String::new(),
        scopes: scopes.split(' ').collect(),
        addresses: Default::default(),
        limit: None,
        quota: None,
        parent: None,
        successor: None,
        version: 1,
        created_at: Timestamp::now(),
        created_by: Author::operator(),
        modified: None,
        expires_at: None,
        revoked_at: None,
        last_used_at: None,
        last_used_from: None,
    }
}

pub fn board_token(board: &str, scopes: &str) -> Principal {
    let id: crate::directory::BoardId = board.parse().unwrap();
    Principal::of_token(
        token(Owner::Board(id.clone()), scopes),
        Subject::Board { id, plan: Default::default() },
    )
}

pub fn personal_token(account: Account, scopes: &str) -> Principal {
    let token = token(Owner::User(account.user.id.clone(), None), scopes);
    Principal::of_token(token, Subject::User(account.into()))
}

/// Decides a request such as `GET /me` to [`boards_app`]. `board` is the one that it names.
pub fn decide(principal: &Principal, request: &str, board: Option<&Board>) -> Result<Pass, Denial> {
    let (config, (method, path)) = (boards_app(), request.split_once(' ').unwrap());
    let target = Target::parse(path.as_bytes())?;
    let matched = config.router.find("host", &target)?.ok_or(Denial::NoRoute)?;
    let trail = &mut Trail::default();
    verify(&config.rules, principal, None, Timestamp::now(), trail)?.authorize(
        &matched.access_request(method),
        board,
        trail,
    )
}
