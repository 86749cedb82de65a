//! No credential can make one that is wider than itself. Random directories, roles and grants are
//! run through the real binary and through a small model that shares no code with it.

use std::cell::Cell;
use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use serde_json::{Value, json};

use crate::rig::{Connection, Engine, Gateway, Rig, jwt};

/// Runs `check` on the same `cases` values every time.
pub fn seeded<S: Strategy>(cases: u32, strategy: S, check: impl Fn(S::Value)) {
    let config =
        Config { cases, failure_persistence: None, max_shrink_iters: 0, ..Config::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let passes = |value| {
        check(value);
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
enum Place {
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
enum Holder {
    Person(usize),
    Personal(usize, Set),
    Board(usize, Set),
    Enterprise(usize, Option<usize>, Set),
    Service(Set),
    Embed(usize, Box<Holder>),
}

#[derive(Debug, Clone)]
struct Step {
    by: prop::sample::Index,
    kind: usize,
    board: usize,
    organization: usize,
    chosen: Option<usize>,
    /// Nothing for the preset `full_access`.
    scopes: Option<Set>,
    rotate_by: Option<usize>,
}

impl World {
    /// Nothing where the user is no member.
    fn user_holds(&self, user: usize, place: Place) -> Option<Set> {
        let in_organization =
            |organization: Option<usize>| self.organization_role[user][organization?];
        let roles = match place {
            Place::Account => [Some(self.account_role[user]), None],
            Place::Organization(organization) => [in_organization(Some(organization)), None],
            Place::Board(board) => {
                [self.board_role[user][board], in_organization(self.board_organization[board])]
            }
        };
        roles
            .iter()
            .any(Option::is_some)
            .then(|| roles.iter().flatten().flat_map(|role| self.roles[*role].clone()).collect())
    }

    /// What it holds at a place, or the status that keeps it out.
    fn holds(&self, holder: &Holder, place: Place) -> Result<Set, u16> {
        let within =
            |reached: bool, scopes: &Set| if reached { Ok(scopes.clone()) } else { Err(404) };
        match (holder, place) {
            (Holder::Person(user), _) => self.user_holds(*user, place).ok_or(404),
            (Holder::Personal(user, scopes), _) => {
                self.user_holds(*user, place).map(|held| &held & scopes).ok_or(404)
            }
            (Holder::Board(own, scopes), Place::Board(board)) => within(*own == board, scopes),
            (Holder::Enterprise(own, _, scopes), Place::Organization(organization)) => {
                within(*own == organization, scopes)
            }
            (Holder::Enterprise(own, chosen, scopes), Place::Board(board)) => within(
                self.board_organization[board] == Some(*own)
                    && chosen.is_none_or(|chosen| chosen == board),
                scopes,
            ),
            (Holder::Service(scopes), _) => within(place == Place::Account, scopes),
            (Holder::Embed(own, maker), Place::Board(board)) => {
                let offered = within(*own == board, &["meetings:read", "meetings:write"].into())?;
                Ok(if self.public[board] {
                    offered
                } else {
                    &offered & &self.holds(maker, place)?
                })
            }
            _ => Err(403),
        }
    }

    fn may_embed(&self, maker: &Holder, board: usize) -> bool {
        let has = |place| self.holds(maker, place).is_ok_and(|held| held.contains("embed:write"));
        let in_organization = |user: usize| {
            self.board_organization[board]
                .is_some_and(|o| self.organization_role[user][o].is_some())
        };
        match maker {
            Holder::Person(user) | Holder::Personal(user, _) if self.public[board] => {
                has(Place::Account)
                    || has(Place::Board(board))
                        && self.user_holds(*user, Place::Board(board)).is_some()
            }
            Holder::Person(user) | Holder::Personal(user, _) => {
                in_organization(*user) && has(Place::Board(board))
            }
            Holder::Enterprise(.., scopes) | Holder::Service(scopes) => {
                scopes.contains("embed:write") && (self.public[board] || has(Place::Board(board)))
            }
            Holder::Board(..) | Holder::Embed(..) => false,
        }
    }

    fn status(&self, holder: &Holder, place: Place, scope: &str) -> u16 {
        match (holder, self.holds(holder, place)) {
            (Holder::Embed(board, maker), _) if !self.may_embed(maker, *board) => 401,
            (_, Err(status)) => status,
            (_, Ok(held)) if !held.contains(scope) => 403,
            _ if matches!(place, Place::Board(board) if self.read_only[board] && scope.ends_with("write")) => {
                403
            }
            _ => 200,
        }
    }

    /// What `maker` would get from a step, if anything.
    fn mint(&self, maker: &Holder, step: &Step) -> Option<Holder> {
        let grant = |cap: Set, may: &dyn Fn(&str) -> bool| {
            let possible: Set = cap.into_iter().filter(|scope| may(scope)).collect();
            Some(step.scopes.clone().unwrap_or(possible.clone()))
                .filter(|scopes| scopes.is_subset(&possible))
        };
        let managing = |place, permission| {
            self.holds(maker, place).ok().filter(|held| held.contains(permission))
        };
        let plain = |scope: &str| !scope.contains("tokens");
        let delegable = |scope: &str| plain(scope) && scope != "enterprise.delete";
        let made = match (step.kind, maker) {
            (0, Holder::Person(user)) => Holder::Personal(*user, grant(SCOPES.into(), &plain)?),
            (1, Holder::Person(_)) => Holder::Board(
                step.board,
                grant(managing(Place::Board(step.board), "board.tokens.manage")?, &|scope| {
                    ON_BOARDS.contains(&scope)
                })?,
            ),
            (2, Holder::Person(_))
                if step.chosen.is_none_or(|board| {
                    self.board_organization[board] == Some(step.organization)
                }) =>
            {
                Holder::Enterprise(
                    step.organization,
                    step.chosen,
                    grant(
                        managing(
                            Place::Organization(step.organization),
                            "enterprise.tokens.manage",
                        )?,
                        &delegable,
                    )?,
                )
            }
            (3, Holder::Person(_) | Holder::Service(_)) if step.scopes.is_some() => {
                Holder::Service(grant(
                    managing(Place::Account, "api.api-tokens.write")?,
                    &|scope| delegable(scope) || scope == "api.api-tokens.write",
                )?)
            }
            (4, _) if self.may_embed(maker, step.board) => {
                Holder::Embed(step.board, maker.clone().into())
            }
            _ => return None,
        };
        Some(made).filter(|made| made.scopes().is_none_or(|scopes| !scopes.is_empty()))
    }

    fn install(&self, rig: &Rig, gateway: &Gateway) {
        let roles = self
            .roles
            .iter()
            .enumerate()
            .map(|(index, scopes)| format!("roles.r{index} = {:?}\n", Vec::from_iter(scopes)));
        rig.configure(&format!("tokens.allow_delegation = true\n{}", String::from_iter(roles)));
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

impl Holder {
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
            0 => ("/_tollgate/v1/tokens".into(), body),
            1 => (format!("/_tollgate/v1/boards/b{}/tokens", self.board), body),
            2 => {
                body["boardIds"] = json!(self.chosen.map(|board| [format!("b{board}")]));
                (format!("/_tollgate/v1/organizations/o{}/tokens", self.organization), body)
            }
            3 => (
                "/v1/api-tokens".into(),
                json!({ "name": "x", "expiry": "2090-01-01T00:00:00Z", "permissions": self.scopes }),
            ),
            _ => (
                "/api/embed/sessions".into(),
                json!({ "boardId": format!("b{}", self.board), "userId": "u0", "email": "u@example.com" }),
            ),
        }
    }
}

fn probes() -> Vec<(String, Place, &'static str)> {
    let mut probes = vec![("GET /me".to_owned(), Place::Account, "profile:read")];
    probes.extend(
        (0..2).map(|id| {
            (format!("DELETE /orgs/o{id}"), Place::Organization(id), "enterprise.delete")
        }),
    );
    for (method, area, scope) in [
        ("GET", "meetings", ON_BOARDS[0]),
        ("POST", "meetings", ON_BOARDS[1]),
        ("GET", "documents", ON_BOARDS[2]),
    ] {
        probes.extend(
            (0..3).map(|id| (format!("{method} /boards/b{id}/{area}"), Place::Board(id), scope)),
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
    let step = (
        any::<prop::sample::Index>(),
        0..5_usize,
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
        80,
    )
}

#[test]
fn no_credential_makes_one_wider_than_itself() {
    let rig = Rig::new(Engine::Postgres);
    let (gateway, made_by_kind, made_by_tokens) =
        (rig.serve(), [const { Cell::new(0) }; 5], Cell::new(0));
    seeded(16, (worlds(), worlds(), steps()), |(world, later, steps)| {
        let mut connection = Connection::to(gateway.address).unwrap();
        let mut check = |world: &World, holder: &Holder, secret: &str| {
            let mut ask =
                |line: &str| connection.ask(&gateway.request(line).bearer(secret)).unwrap().status;
            probes().iter().for_each(|(line, place, scope)| {
                assert_eq!(ask(line), world.status(holder, *place, scope), "{line} by {holder:?}")
            });
        };
        world.install(&rig, &gateway);
        let mut holders =
            Vec::from_iter((0..2).map(|user| (Holder::Person(user), jwt(&format!("u{user}")))));
        for step in &steps {
            // Half the steps are by people, who can make the most.
            let (maker, bearer) = holders[step
                .by
                .index(2 * holders.len())
                .checked_sub(holders.len())
                .unwrap_or(step.by.index(1000) % 2)]
            .clone();
            let (path, body) = step.request();
            let (reply, expected) = (gateway.post(&path, &bearer, body), world.mint(&maker, step));
            assert_eq!(
                reply.status == 201,
                expected.is_some(),
                "{step:?} by {maker:?}: {}",
                reply.text()
            );
            let Some(made) = expected else { continue };
            let mut record = reply.json();
            if let Some(user) = step.rotate_by.filter(|_| step.kind < 3) {
                let same = world.mint(
                    &Holder::Person(user),
                    &Step { scopes: made.scopes().cloned(), ..step.clone() },
                );
                let allowed = same.is_some()
                    && (step.kind > 0 || matches!(maker, Holder::Person(own) if own == user));
                let rotated = gateway.post(
                    &format!("{path}/{}/rotate", record["id"].as_str().unwrap()),
                    &holders[user].1,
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
            for (line, place, scope) in probes().into_iter().filter(|(_, place, _)| {
                step.kind < 4 || !matches!(place, Place::Board(board) if world.public[*board])
            }) {
                assert!(
                    world.status(&made, place, scope) != 200
                        || world.status(&maker, place, scope) == 200,
                    "{made:?} is wider than {maker:?} at {line}"
                );
            }
            made_by_kind[step.kind].update(|count| count + 1);
            made_by_tokens.update(|count| count + usize::from(maker.scopes().is_some()));
            holders.push((
                made,
                record.get("sessionToken").unwrap_or(&record["token"]).as_str().unwrap().into(),
            ));
        }
        holders.iter().for_each(|(holder, secret)| check(&world, holder, secret));
        later.install(&rig, &gateway);
        holders.iter().for_each(|(holder, secret)| check(&later, holder, secret));
    });
    assert!(
        made_by_kind.iter().chain([&made_by_tokens]).all(|count| count.get() >= 10),
        "{made_by_kind:?} {made_by_tokens:?}"
    );
}
