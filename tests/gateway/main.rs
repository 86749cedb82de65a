//! Every test runs the real `tollgate` binary. They are one program, to link only once.
#![expect(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "this is how a test fails"
)]

/// Makes a test for each engine from each function that takes one.
macro_rules! on_both_engines {
    // For a test that shifts a process's clocks or limits its memory.
    (on linux: $($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            #[ignore = "needs linux"]
            fn sqlite() {
                super::$test(crate::rig::Engine::Sqlite);
            }

            #[test]
            #[ignore = "needs linux, postgres"]
            fn postgres() {
                super::$test(crate::rig::Engine::Postgres);
            }
        }
    )+};
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn sqlite() {
                super::$test(crate::rig::Engine::Sqlite);
            }

            #[test]
            #[ignore = "needs postgres"]
            fn postgres() {
                super::$test(crate::rig::Engine::Postgres);
            }
        }
    )+};
}

/// Makes a test of `tollgate serve`, and one of the Pingora example, from each function.
macro_rules! on_both_proxies {
    ($($(#[$needs:meta])? $test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            $(#[$needs])?
            fn serve() {
                super::$test(crate::rig::Proxy::Serve);
            }

            #[test]
            $(#[$needs])?
            fn pingora() {
                super::$test(crate::rig::Proxy::Pingora);
            }
        }
    )+};
}

macro_rules! on_both_engines_and_proxies {
    ($test:ident) => {
        mod $test {
            use crate::rig::{Engine, Proxy};

            on_both_proxies!(
                sqlite,
                #[ignore = "needs postgres"]
                postgres
            );

            fn sqlite(proxy: Proxy) {
                super::$test(Engine::Sqlite, proxy);
            }

            fn postgres(proxy: Proxy) {
                super::$test(Engine::Postgres, proxy);
            }
        }
    };
}

/// Runs each test with the app's data in Postgres, MariaDB and SQLite.
macro_rules! on_each_database {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::sync::app::Database;

            #[test]
            #[ignore = "needs postgres"]
            fn postgres() {
                super::$test(Database::Postgres);
            }

            #[test]
            #[ignore = "needs postgres, mariadb"]
            fn mariadb() {
                super::$test(Database::MariaDb);
            }

            #[test]
            fn sqlite() {
                super::$test(Database::Sqlite);
            }
        }
    )+};
}

mod adopting;
mod all_at_once;
mod architecture;
mod browsers;
mod cache;
mod carriers;
mod chosen_boards;
mod commands;
mod configuration;
mod console;
mod console_forms;
mod crowds;
mod decision;
mod delivery;
mod deployment;
mod directory;
mod embedding;
mod error_pages;
mod errors;
mod examples;
mod formats;
mod forward_auth;
mod framing;
mod http2;
mod identity;
mod imported_keys;
mod importing;
mod jwts;
mod later_releases;
mod limits;
mod live;
mod management;
mod manual;
mod matrix;
mod mcp;
mod model;
mod mounts;
mod oauth;
mod observing;
mod operations;
mod own_proxy;
mod own_users;
mod owner_limits;
mod parsers;
mod project_tokens;
mod quotas;
mod real_apps;
mod real_clients;
mod redis_fleets;
mod references;
mod relaying;
mod revocation;
mod rig;
mod rollouts;
mod routes;
mod secrets;
mod service_tokens;
mod serving_role;
mod sign_in;
mod sign_in_claims;
mod store;
mod store_upkeep;
mod streams;
mod sync;
mod targets;
mod tls;
mod together;
mod token_life;
mod traces;
mod upstreams;
mod usage;
mod wording;
