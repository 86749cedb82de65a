//! What cannot hold without proxying does not load, or is named.

use crate::rig::{Engine, Rig, does_not_load};

const ON: &str = "forward_auth.proxy = 'nginx'\n";

fn configured(overlay: &str) -> Rig {
    Rig::empty(Rig::store_for(Engine::Sqlite), overlay)
}

#[test]
fn what_cannot_hold_does_not_load() {
    for (overlay, message) in [
        (
            "routes = [{ path = '/mcp', mcp.tools.list.scopes = 'boards:read' }]",
            "the MCP route /mcp",
        ),
        ("routes = [{ path = '/a/**', strip_prefix = '/a', read = [] }]", "the path of /a/**"),
        ("upstreams.app.url = 'http://127.0.0.1:1/base'", "cannot change the path"),
        ("upstreams.app.drop_cookies = true", "drop_cookies cannot hold"),
        ("cors.origins = ['*']", "[cors]"),
        ("forward_auth.listen = 'nowhere'", "not an address"),
    ] {
        does_not_load(&format!("{ON}{overlay}"), message);
    }
    does_not_load("forward_auth.proxy = 'apache'", "nginx, caddy, traefik, envoy");
    does_not_load("forward_auth.listen = '127.0.0.1:1'", "proxy");
    does_not_load("upstreams.app.url = '-'", "missing field `url`");

    let rig = configured("");
    let two = "[upstreams.a]\n[upstreams.b]\n[[routes]]\npath = '/'\nread = []\nupstream = 'a'";
    rig.write("tollgate.toml", format!("{ON}{two}"));
    rig.run("check").fails(1, "one upstream at most");
}

#[test]
fn check_names_what_is_lost() {
    for (overlay, warning) in [
        ("embed.frame_ancestors = []", "cannot add embed.frame_ancestors"),
        ("forward_auth.listen = '0.0.0.0:9091'", "only loopback may ask"),
        (
            "jwt = '-'\nsign_in.app = { url = 'http://127.0.0.1:1/me', user = '/id' }",
            "cannot drop the app's cookies",
        ),
    ] {
        configured(&format!("{ON}{overlay}")).run("check").fails(0, warning);
    }
}

#[test]
fn a_recipe_is_printed_only_if_it_can_work() {
    let fixed = format!("{ON}server.listen = '0.0.0.0:8080'\n");
    configured("").run("recipe").fails(1, "needs [forward_auth]");
    configured(ON).run("recipe").fails(1, "fixed port in server.listen");
    configured(&format!("{fixed}upstreams = '-'")).run("recipe").fails(1, "--app");
    configured(&format!("{fixed}upstreams.app.headers.X_User = '{{email}}'"))
        .run("recipe")
        .fails(1, "x_user");

    let rig = configured(&format!("{fixed}upstreams.app.headers.X-Key = 'a-secret-of-the-app'"));
    rig.run("recipe --app https://app.example").fails(1, "plain HTTP");
    let printed = rig.run("recipe --json").json();
    let text = printed["recipe"].as_str().unwrap();
    assert_eq!(printed["proxy"], "nginx");
    assert!(text.contains(&rig.app.address.to_string()) && text.contains("127.0.0.1:8080"));
    assert!(text.contains("X-Key") && !text.contains("a-secret-of-the-app"));
}
