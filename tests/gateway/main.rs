//! Every test runs the real `tollgate` binary. They are one program, to link only once.
#![expect(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "this is how a test fails"
)]

/// Makes a test for each engine from each function that takes one.
macro_rules! on_both_engines {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn sqlite() {
                super::$test(crate::rig::Engine::Sqlite);
            }

            #[test]
            fn postgres() {
                super::$test(crate::rig::Engine::Postgres);
            }
        }
    )+};
}

/// Makes a test of `tollgate serve`, and one of the Pingora example, from each function.
macro_rules! on_both_proxies {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn serve() {
                super::$test(crate::rig::Proxy::Serve);
            }

            #[test]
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

            on_both_proxies!(sqlite, postgres);

            fn sqlite(proxy: Proxy) {
                super::$test(Engine::Sqlite, proxy);
            }

            fn postgres(proxy: Proxy) {
                super::$test(Engine::Postgres, proxy);
            }
        }
    };
}

mod adopting;
mod browsers;
mod cache;
mod carriers;
mod commands;
mod configuration;
mod console;
mod decision;
mod delivery;
mod deployment;
mod directory;
mod embedding;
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
mod owner_limits;
mod parsers;
mod real_apps;
mod real_clients;
mod redis_fleets;
mod relaying;
mod revocation;
mod rig;
mod routes;
mod secrets;
mod service_tokens;
mod sign_in;
mod store;
mod streams;
mod sync;
mod targets;
mod tls;
mod together;
mod traces;
mod upstreams;
mod usage;
mod wording;
