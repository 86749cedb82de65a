//! No credential can make one that is wider than itself. Random directories, roles and grants are
//! run through the real binary and through a small model that shares no code with it.

mod delegation;

use std::cell::Cell;
use std::collections::BTreeSet;
use std::time::Instant;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use serde_json::{Value, json};

use crate::rig::{Connection, Engine, Gateway, Rig, jwt};

/// Runs `check` on the same `cases` values every time. A failure is shrunk to a small example, for
/// a minute at most.
pub fn seeded<S: Strategy>(cases: u32, strategy: S, check: impl Fn(S::Value)) {
    let config =
        Config { cases, failure_persistence: None, max_shrink_iters: 2000, ..Config::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let first_failure = Cell::new(None::<Instant>);
    let passes = |value| {
        if first_failure.get().is_none_or(|at| at.elapsed().as_secs() < 60) {
            // It stays set if `check` panics.
            let before = first_failure.replace(first_failure.get().or(Some(Instant::now())));
            check(value);
            first_failure.set(before);
        }
        Ok(())
    };
    runner.run(&strategy, passes).unwrap();
}

type Set = BTreeSet<&'static str>;

const ON_BOARDS: [&str; 3] = ["meetings:read", "meetings:write", "documents:read"];
const SCOPES: [&str; 9] = [
    "meetings:read",
    "meetings:write",
    "documents:read",
    "profile:read",
    "enterprise.delete",
    "embed:write",
    "board.tokens.manage",
    "enterprise.tokens.manage",
    "api.api-tokens.write",
];

#[derive(Debug, Clone, Copy, PartialEq)]
enum Resource {
    Account,
    Organization(usize),
    Board(usize),
}

/// Two users, two organizations and three boards. A role is an index into `roles`.
#[derive(Debug, Clone)]
struct World {
    roles: [Set; 3],
    account_role: [usize; 2],
    organization_role: [[Option<usize>; 2]; 2],
    board_role: [[Option<usize>; 3]; 2],
    board_organization: [Option<usize>; 3],
    public: [bool; 3],
    read_only: [bool; 3],
}

#[derive(Debug, Clone)]
enum Credential {
    Person(usize),
    Personal(usize, Set),
    Board(usize, Set),
    Enterprise(usize, Option<usize>, Set),
    Service(Set),
    Embed(usize, Box<Credential>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Kind {
    Personal,
    Board,
    Enterprise,
    Service,
    Embed,
}

/// Who tries to create a credential.
#[derive(Debug, Clone, Copy)]
enum Creator {
    User(usize),
    /// One of the credentials that exist by then.
    Existing(prop::sample::Index),
}

/// One attempt to create a credential.
#[derive(Debug, Clone)]
struct Step {
    by: Creator,
    kind: Kind,
    board: usize,
    organization: usize,
    /// An enterprise token's one chosen board.
    chosen: Option<usize>,
    /// It is `None` for the preset `full_access`.
    scopes: Option<Set>,
    /// The user who then tries to rotate it.
    rotate_by: Option<usize>,
}

impl World {
    /// Nothing where the user is no member.
    fn user_holds(&self, user: usize, resource: Resource) -> Option<Set> {
        let in_organization =
            |organization: Option<usize>| self.organization_role[user][organization?];
        let roles = match resource {
            Resource::Account => [Some(self.account_role[user]), None],
            Resource::Organization(organization) => [in_organization(Some(organization)), None],
            Resource::Board(board) => {
                [self.board_role[user][board], in_organization(self.board_organization[board])]
            }
        };
        roles
            .iter()
            .any(Option::is_some)
            .then(|| roles.iter().flatten().flat_map(|role| self.roles[*role].clone()).collect())
    }

    /// What it holds at a place, or the status that keeps it out.
    fn holds(&self, credential: &Credential, resource: Resource) -> Result<Set, u16> {
        let within =
            |reached: bool, scopes: &Set| if reached { Ok(scopes.clone()) } else { Err(404) };
        match (credential, resource) {
            (Credential::Person(user), _) => self.user_holds(*user, resource).ok_or(404),
            (Credential::Personal(user, scopes), _) => {
                self.user_holds(*user, resource).map(|held| &held & scopes).ok_or(404)
            }
            (Credential::Board(own, scopes), Resource::Board(board)) => {
                within(*own == board, scopes)
            }
            (Credential::Enterprise(own, _, scopes), Resource::Organization(organization)) => {
                within(*own == organization, scopes)
            }
            (Credential::Enterprise(own, chosen, scopes), Resource::Board(board)) => within(
                self.board_organization[board] == Some(*own)
                    && chosen.is_none_or(|chosen| chosen == board),
                scopes,
            ),
            (Credential::Service(scopes), _) => within(resource == Resource::Account, scopes),
            (Credential::Embed(own, creator), Resource::Board(board)) => {
                let offered = within(*own == board, &["meetings:read", "meetings:write"].into())?;
                Ok(if self.public[board] {
                    offered
                } else {
                    &offered & &self.holds(creator, resource)?
                })
            }
            _ => Err(403),
        }
    }

    fn may_embed(&self, creator: &Credential, board: usize) -> bool {
        let has =
            |resource| self.holds(creator, resource).is_ok_and(|held| held.contains("embed:write"));
        let in_organization = |user: usize| {
            self.board_organization[board]
                .is_some_and(|o| self.organization_role[user][o].is_some())
        };
        match creator {
            Credential::Person(user) | Credential::Personal(user, _) if self.public[board] => {
                has(Resource::Account)
                    || has(Resource::Board(board))
                        && self.user_holds(*user, Resource::Board(board)).is_some()
            }
            Credential::Person(user) | Credential::Personal(user, _) => {
                in_organization(*user) && has(Resource::Board(board))
            }
            Credential::Enterprise(.., scopes) | Credential::Service(scopes) => {
                scopes.contains("embed:write")
                    && (self.public[board] || has(Resource::Board(board)))
            }
            Credential::Board(..) | Credential::Embed(..) => false,
        }
    }

    fn status(&self, credential: &Credential, resource: Resource, scope: &str) -> u16 {
        match (credential, self.holds(credential, resource)) {
            (Credential::Embed(board, creator), _) if !self.may_embed(creator, *board) => 401,
            (_, Err(status)) => status,
            (_, Ok(held)) if !held.contains(scope) => 403,
            _ if matches!(resource, Resource::Board(board) if self.read_only[board] && scope.ends_with("write")) => {
                403
            }
            _ => 200,
        }
    }

    /// What `creator` would get from a step, if anything.
    fn mint(&self, creator: &Credential, step: &Step) -> Option<Credential> {
        let grant = |cap: Set, may: &dyn Fn(&str) -> bool| {
            let possible: Set = cap.into_iter().filter(|scope| may(scope)).collect();
            Some(step.scopes.clone().unwrap_or(possible.clone()))
                .filter(|scopes| scopes.is_subset(&possible))
        };
        let managing = |resource, permission| {
            self.holds(creator, resource).ok().filter(|held| held.contains(permission))
        };
        let plain = |scope: &str| !scope.contains("tokens");
        let delegable = |scope: &str| plain(scope) && scope != "enterprise.delete";
        let made = match (step.kind, creator) {
            (Kind::Personal, Credential::Person(user)) => {
                Credential::Personal(*user, grant(SCOPES.into(), &plain)?)
            }
            (Kind::Board, Credential::Person(_)) => Credential::Board(
                step.board,
                grant(managing(Resource::Board(step.board), "board.tokens.manage")?, &|scope| {
                    ON_BOARDS.contains(&scope)
                })?,
            ),
            (Kind::Enterprise, Credential::Person(_))
                if step.chosen.is_none_or(|board| {
                    self.board_organization[board] == Some(step.organization)
                }) =>
            {
                Credential::Enterprise(
                    step.organization,
                    step.chosen,
                    grant(
                        managing(
                            Resource::Organization(step.organization),
                            "enterprise.tokens.manage",
                        )?,
                        &delegable,
                    )?,
                )
            }
            (Kind::Service, Credential::Person(_) | Credential::Service(_))
                if step.scopes.is_some() =>
            {
                Credential::Service(grant(
                    managing(Resource::Account, "api.api-tokens.write")?,
                    &|scope| delegable(scope) || scope == "api.api-tokens.write",
                )?)
            }
            (Kind::Embed, _) if self.may_embed(creator, step.board) => {
                Credential::Embed(step.board, creator.clone().into())
            }
            _ => return None,
        };
        Some(made).filter(|made| made.scopes().is_none_or(|scopes| !scopes.is_empty()))
    }

    fn install(&self, rig: &Rig, gateway: &Gateway, overlay: &str) {
        let roles = self
            .roles
            .iter()
            .enumerate()
            .map(|(index, scopes)| format!("roles.r{index} = {:?}\n", Vec::from_iter(scopes)));
        rig.configure(&format!(
            "tokens.allow_delegation = true\n{}{overlay}",
            String::from_iter(roles)
        ));
        gateway.reload();
        let members = |role: &dyn Fn(usize) -> Option<usize>| {
            Value::from_iter(
                (0..2).filter_map(|user| Some((format!("u{user}"), format!("r{}", role(user)?)))),
            )
        };
        let board = |board: usize| {
            json!({ "id": format!("b{board}"), "organization": self.board_organization[board].map(|id| format!("o{id}")), "members": members(&|user| self.board_role[user][board]),
                    "visibility": if self.public[board] { "public" } else { "private" }, "billing": if self.read_only[board] { "read_only" } else { "active" } })
        };
        let directory = json!({
            "users": ([0, 1].map(|user| json!({ "id": format!("u{user}"), "role": format!("r{}", self.account_role[user]) }))),
            "organizations": ([0, 1].map(|id| json!({ "id": format!("o{id}"), "members": members(&|user| self.organization_role[user][id]) }))),
            "boards": ([0, 1, 2].map(board)),
        });
        rig.apply(&directory.to_string());
    }
}

impl Credential {
    fn scopes(&self) -> Option<&Set> {
        match self {
            Self::Personal(_, scopes)
            | Self::Board(_, scopes)
            | Self::Enterprise(.., scopes)
            | Self::Service(scopes) => Some(scopes),
            Self::Person(_) | Self::Embed(..) => None,
        }
    }
}

impl Step {
    fn request(&self) -> (String, Value) {
        let mut body = self.scopes.as_ref().map_or(
            json!({ "name": "x", "preset": "full_access" }),
            |scopes| json!({ "name": "x", "scopes": scopes }),
        );
        match self.kind {
            Kind::Personal => ("/_tollgate/v1/tokens".into(), body),
            Kind::Board => (format!("/_tollgate/v1/boards/b{}/tokens", self.board), body),
            Kind::Enterprise => {
                body["boardIds"] = json!(self.chosen.map(|board| [format!("b{board}")]));
                (format!("/_tollgate/v1/organizations/o{}/tokens", self.organization), body)
            }
            Kind::Service => (
                "/v1/api-tokens".into(),
                json!({ "name": "x", "expiry": "2090-01-01T00:00:00Z", "permissions": self.scopes }),
            ),
            Kind::Embed => (
                "/api/embed/sessions".into(),
                json!({ "boardId": format!("b{}", self.board), "userId": "u0", "email": "u@example.com" }),
            ),
        }
    }
}

fn probes() -> Vec<(String, Resource, &'static str)> {
    let mut probes = vec![("GET /me".to_owned(), Resource::Account, "profile:read")];
    probes.extend((0..2).map(|id| {
        (format!("DELETE /orgs/o{id}"), Resource::Organization(id), "enterprise.delete")
    }));
    for (method, area, scope) in [
        ("GET", "meetings", ON_BOARDS[0]),
        ("POST", "meetings", ON_BOARDS[1]),
        ("GET", "documents", ON_BOARDS[2]),
    ] {
        probes.extend(
            (0..3).map(|id| (format!("{method} /boards/b{id}/{area}"), Resource::Board(id), scope)),
        );
    }
    probes
}

fn worlds() -> impl Strategy<Value = World> {
    use prop::array::{uniform2, uniform3};
    let role = || prop::option::weighted(0.6, 0..3_usize);
    let roles =
        uniform3(prop::sample::subsequence(SCOPES.to_vec(), 4..=9).prop_map(Set::from_iter));
    let flags = || uniform3(prop::bool::weighted(0.25));
    (
        roles,
        uniform2(0..3_usize),
        uniform2(uniform2(role())),
        uniform2(uniform3(role())),
        uniform3(prop::option::weighted(0.8, 0..2_usize)),
        flags(),
        flags(),
    )
        .prop_map(
            |(
                roles,
                account_role,
                organization_role,
                board_role,
                board_organization,
                public,
                read_only,
            )| World {
                roles,
                account_role,
                organization_role,
                board_role,
                board_organization,
                public,
                read_only,
            },
        )
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let some = prop::sample::subsequence(SCOPES.to_vec(), 1..=2).prop_map(Set::from_iter);
    let delegating = Just(Set::from(["api.api-tokens.write", "profile:read"]));
    let scopes =
        prop_oneof![2 => Just(None), 2 => some.prop_map(Some), 1 => delegating.prop_map(Some)];
    // Half the steps are by people, who can create the most.
    let by = prop_oneof![
        (0..2_usize).prop_map(Creator::User),
        any::<prop::sample::Index>().prop_map(Creator::Existing)
    ];
    let kinds = [Kind::Personal, Kind::Board, Kind::Enterprise, Kind::Service, Kind::Embed];
    let step = (
        by,
        prop::sample::select(kinds.to_vec()),
        0..3_usize,
        0..2_usize,
        prop::option::weighted(0.3, 0..3_usize),
        scopes,
        prop::option::weighted(0.2, 0..2_usize),
    );
    prop::collection::vec(
        step.prop_map(|(by, kind, board, organization, chosen, scopes, rotate_by)| Step {
            by,
            kind,
            board,
            organization,
            chosen,
            scopes,
            rotate_by,
        }),
        1..160,
    )
}

#[test]
#[ignore = "needs postgres"]
fn no_credential_makes_one_wider_than_itself() {
    let rig = Rig::new(Engine::Postgres);
    let (gateway, made_by_kind, made_by_tokens) =
        (rig.serve(), [const { Cell::new(0) }; 5], Cell::new(0));
    seeded(24, (worlds(), worlds(), steps()), |(world, later, steps)| {
        let mut connection = Connection::to(gateway.address).unwrap();
        let mut check = |world: &World, credential: &Credential, secret: &str| {
            let mut ask =
                |line: &str| connection.ask(&gateway.request(line).bearer(secret)).unwrap().status;
            probes().iter().for_each(|(line, resource, scope)| {
                assert_eq!(
                    ask(line),
                    world.status(credential, *resource, scope),
                    "{line} by {credential:?}"
                )
            });
        };
        world.install(&rig, &gateway, "");
        let mut credentials =
            Vec::from_iter((0..2).map(|user| (Credential::Person(user), jwt(&format!("u{user}")))));
        for step in &steps {
            let (creator, bearer) = match step.by {
                Creator::User(user) => credentials[user].clone(),
                Creator::Existing(index) => index.get(&credentials).clone(),
            };
            let (path, body) = step.request();
            let (reply, expected) =
                (gateway.post(&path, &bearer, body), world.mint(&creator, step));
            assert_eq!(
                reply.status == 201,
                expected.is_some(),
                "{step:?} by {creator:?}: {}",
                reply.text()
            );
            let Some(made) = expected else { continue };
            let mut record = reply.json();
            if let Some(user) =
                step.rotate_by.filter(|_| !matches!(step.kind, Kind::Service | Kind::Embed))
            {
                let same = world.mint(
                    &Credential::Person(user),
                    &Step { scopes: made.scopes().cloned(), ..step.clone() },
                );
                let allowed = same.is_some()
                    && (step.kind != Kind::Personal
                        || matches!(creator, Credential::Person(own) if own == user));
                let rotated = gateway.post(
                    &format!("{path}/{}/rotate", record["id"].as_str().unwrap()),
                    &credentials[user].1,
                    json!({}),
                );
                assert_eq!(
                    rotated.status == 201,
                    allowed,
                    "rotating {made:?} as {user}: {}",
                    rotated.text()
                );
                record = if allowed { rotated.json() } else { record };
            }
            // A public board is open to any caller's sessions; all else is within the maker's own.
            for (line, resource, scope) in probes().into_iter().filter(|(_, resource, _)| {
                step.kind != Kind::Embed
                    || !matches!(resource, Resource::Board(board) if world.public[*board])
            }) {
                assert!(
                    world.status(&made, resource, scope) != 200
                        || world.status(&creator, resource, scope) == 200,
                    "{made:?} is wider than {creator:?} at {line}"
                );
            }
            made_by_kind[step.kind as usize].update(|count| count + 1);
            made_by_tokens.update(|count| count + usize::from(creator.scopes().is_some()));
            credentials.push((
                made,
                record.get("sessionToken").unwrap_or(&record["token"]).as_str().unwrap().into(),
            ));
        }
        credentials.iter().for_each(|(credential, secret)| check(&world, credential, secret));
        later.install(&rig, &gateway, "");
        credentials.iter().for_each(|(credential, secret)| check(&later, credential, secret));
    });
    assert!(
        made_by_kind.iter().chain([&made_by_tokens]).all(|count| count.get() >= 10),
        "{made_by_kind:?} {made_by_tokens:?}"
    );
}
