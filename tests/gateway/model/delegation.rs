//! No grant is wider than its person, and no exchanged token wider than its trust entry.

use std::cell::Cell;

use proptest::prelude::*;
use serde_json::json;

use super::{Credential, ON_BOARDS, Resource, SCOPES, Set, World, probes, seeded, worlds};
use crate::rig::oauth::{CLIENTS, Tokens};
use crate::rig::{Connection, Engine, Gateway, ORIGIN, Rig, claims, signed};

/// What a person ticks, and what the client asks for when it refreshes.
#[derive(Debug, Clone)]
struct Consent {
    user: usize,
    ticked: Set,
    read_only: bool,
    boards: Vec<usize>,
    refreshed_to: Set,
}

#[derive(Debug, Clone)]
struct Entry {
    /// `Account` stands for everywhere.
    reach: Resource,
    scopes: Set,
}

impl Consent {
    fn form(&self) -> String {
        let scopes = self.ticked.iter().map(|scope| format!("scope={scope}&"));
        let boards = self.boards.iter().map(|board| format!("board=b{board}&"));
        scopes.chain(boards).chain(self.read_only.then(|| "read_only=on".into())).collect()
    }

    fn granted(&self, world: &World) -> Option<Set> {
        let is_kept = |scope: &&str| {
            SCOPES[..5].contains(scope)
                && (!self.read_only || scope.ends_with(":read"))
                && (self.boards.is_empty() || ON_BOARDS.contains(scope))
        };
        let is_theirs =
            |board: &usize| world.user_holds(self.user, Resource::Board(*board)).is_some();
        Some(Set::from_iter(self.ticked.iter().copied().filter(is_kept)))
            .filter(|scopes| !scopes.is_empty() && self.boards.iter().all(is_theirs))
    }

    fn status(&self, world: &World, scopes: &Set, resource: Resource, scope: &str) -> u16 {
        match resource {
            Resource::Board(board) if !self.boards.is_empty() && !self.boards.contains(&board) => {
                404
            }
            Resource::Account | Resource::Organization(_) if !self.boards.is_empty() => 403,
            _ => world.status(&Credential::Personal(self.user, scopes.clone()), resource, scope),
        }
    }
}

impl Entry {
    fn settings(&self) -> String {
        let reach = match self.reach {
            Resource::Account => "everywhere = true".into(),
            Resource::Organization(id) => format!("organization = 'o{id}'"),
            Resource::Board(id) => format!("board = 'b{id}'"),
        };
        format!(
            "{CLIENTS}[[oauth.trust]]\nname = 'job'\nissuer = 'https://ci.example'\nclaims.sub = 'job'\nsingle_use = false\n\
             secret = 'a shared secret that only the tests know'\nscopes = {:?}\n{reach}",
            Vec::from_iter(&self.scopes)
        )
    }

    fn status(&self, world: &World, scopes: &Set, resource: Resource, scope: &str) -> u16 {
        let like = match (self.reach, resource) {
            (Resource::Board(id), _) | (Resource::Account, Resource::Board(id)) => {
                Credential::Board(id, scopes.clone())
            }
            (Resource::Organization(id), _) | (Resource::Account, Resource::Organization(id)) => {
                Credential::Enterprise(id, None, scopes.clone())
            }
            (Resource::Account, Resource::Account) => Credential::Service(scopes.clone()),
        };
        world.status(&like, resource, scope)
    }
}

fn some_of(scopes: &[&'static str], most: usize) -> impl Strategy<Value = Set> + use<> {
    prop::sample::subsequence(scopes.to_vec(), 1..=most).prop_map(Set::from_iter)
}

fn consents() -> impl Strategy<Value = Vec<Consent>> {
    let boards = prop::sample::subsequence(vec![0, 1, 2], 0..=2);
    let choices = (
        0..2_usize,
        some_of(&SCOPES, 9),
        prop::bool::weighted(0.3),
        boards,
        some_of(&SCOPES[..5], 2),
    );
    let consent = choices.prop_map(|(user, ticked, read_only, boards, refreshed_to)| Consent {
        user,
        ticked,
        read_only,
        boards,
        refreshed_to,
    });
    prop::collection::vec(consent, 1..16)
}

/// An entry, and what it is later changed to.
fn entries() -> impl Strategy<Value = [Entry; 2]> {
    let reach = || {
        let (organizations, boards) = (0..2_usize, 0..3_usize);
        prop_oneof![
            Just(Resource::Account),
            organizations.prop_map(Resource::Organization),
            boards.prop_map(Resource::Board)
        ]
    };
    let scopes = || some_of(&ON_BOARDS, 3);
    (reach(), scopes(), prop::option::weighted(0.2, reach()), scopes()).prop_map(
        |(reach, scopes, moved, later)| {
            [Entry { reach, scopes }, Entry { reach: moved.unwrap_or(reach), scopes: later }]
        },
    )
}

/// The gateway answers as `expected` says, and admits nothing that `bound` does not.
fn check(
    gateway: &Gateway,
    tokens: &Tokens,
    expected: impl Fn(Resource, &str) -> u16,
    bound: impl Fn(Resource, &str) -> u16,
) {
    let mut connection = Connection::to(gateway.address).unwrap();
    for (line, resource, scope) in probes() {
        let status = connection.ask(&gateway.with_tokens(&line, tokens)).unwrap().status;
        assert_eq!(status, expected(resource, scope), "{line} with {}", tokens.scope);
        assert!(status != 200 || bound(resource, scope) == 200, "{line} with {}", tokens.scope);
    }
}

fn words(scopes: &Set) -> String {
    Vec::from_iter(scopes.iter().copied()).join(" ")
}

#[test]
#[ignore = "needs postgres"]
fn no_grant_or_exchanged_token_is_wider_than_its_person_or_entry() {
    let rig = Rig::new(Engine::Postgres);
    let (gateway, granted, exchanged) = (rig.serve(), Cell::new(0), Cell::new(0));
    let job = signed(&claims("job", json!({ "iss": "https://ci.example", "aud": ORIGIN })));
    seeded(24, (worlds(), worlds(), consents(), entries()), |(world, later, consents, entries)| {
        world.install(&rig, &gateway, &entries[0].settings());
        let (mut grants, mut workloads) = (Vec::new(), Vec::new());
        for consent in &consents {
            let reply = gateway.approve(&format!("u{}", consent.user), &[], &consent.form());
            let expected = consent.granted(&world);
            assert_eq!(reply.status == 303, expected.is_some(), "{consent:?}");
            let Some(scopes) = expected else { continue };
            let tokens = gateway.redeem(&reply.code(), &[]).tokens();
            let reply =
                gateway.refresh(&tokens.refresh, &[("scope", &words(&consent.refreshed_to))]);
            let narrowed = &consent.refreshed_to & &scopes;
            if narrowed.is_empty() {
                reply.oauth_error("invalid_scope");
            } else {
                grants.push((consent, narrowed, reply.tokens()));
            }
            grants.push((consent, scopes, tokens));
        }
        for asked in [Set::new()].into_iter().chain(SCOPES.map(|scope| [scope].into())) {
            let reply = gateway.exchange("job", &job, &[("scope", &words(&asked))]);
            match asked.is_subset(&entries[0].scopes) {
                true if asked.is_empty() => {
                    workloads.push((entries[0].scopes.clone(), reply.tokens()))
                }
                true => workloads.push((asked, reply.tokens())),
                false => drop(reply.oauth_error("invalid_scope")),
            }
        }
        let check_all = |world: &World, entry: &Entry| {
            for (consent, scopes, tokens) in &grants {
                check(
                    &gateway,
                    tokens,
                    |resource, scope| consent.status(world, scopes, resource, scope),
                    |resource, scope| {
                        world.status(&Credential::Person(consent.user), resource, scope)
                    },
                );
            }
            for (scopes, tokens) in &workloads {
                let stands = entry.reach == entries[0].reach && scopes.is_subset(&entry.scopes);
                check(
                    &gateway,
                    tokens,
                    |resource, scope| {
                        if stands { entry.status(world, scopes, resource, scope) } else { 401 }
                    },
                    |resource, scope| entry.status(world, &entry.scopes, resource, scope),
                );
            }
        };
        check_all(&world, &entries[0]);
        later.install(&rig, &gateway, &entries[1].settings());
        check_all(&later, &entries[1]);
        granted.update(|count| count + grants.len());
        exchanged.update(|count| count + workloads.len());
    });
    assert!(granted.get() >= 50 && exchanged.get() >= 50, "{granted:?} {exchanged:?}");
}
