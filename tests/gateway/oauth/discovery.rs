//! The metadata, and the challenges that point to it.

use serde_json::json;

use super::{AT_MCP, rig, tool_call};
use crate::rig::{Engine, ORIGIN, Rig, jwt};

const SERVER: &str = "/.well-known/oauth-authorization-server";
const RESOURCE: &str = "/.well-known/oauth-protected-resource";

#[test]
fn a_challenge_leads_to_the_resource_and_on_to_the_server() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let get = |path: &str| gateway.request(&format!("GET {path}")).send();
    for (line, path) in [("POST /mcp", "/mcp"), ("GET /boards/b1/meetings", "/boards")] {
        let reply = gateway.request(line).header("Host", "stranger.example").send().is(401);
        let challenge =
            format!(r#"Bearer realm="tollgate", resource_metadata="{ORIGIN}{RESOURCE}{path}""#);
        assert_eq!(reply.all("www-authenticate"), [challenge]);
    }
    assert_eq!(
        get(&format!("{RESOURCE}/mcp")).is(200).json(),
        json!({
            "resource": AT_MCP.1, "authorization_servers": [ORIGIN], "bearer_methods_supported": ["header"],
            "scopes_supported": ["meetings:read", "meetings:write", "profile:read"],
        })
    );
    for path in ["", "/", "/boards", "/mcp/"] {
        let metadata = get(&format!("{RESOURCE}{path}")).is(200).json();
        assert_eq!(metadata["resource"], format!("{ORIGIN}{path}"));
    }
    for path in ["/absent", "/public", "/mcp/below"] {
        get(&format!("{RESOURCE}{path}")).is(404);
    }
    let server = get(SERVER).is(200).json();
    for (name, value) in [
        ("issuer", json!(ORIGIN)),
        ("token_endpoint", json!(format!("{ORIGIN}/_tollgate/oauth/token"))),
        ("grant_types_supported", json!(["authorization_code", "refresh_token"])),
        ("code_challenge_methods_supported", json!(["S256"])),
        ("token_endpoint_auth_methods_supported", json!(["none"])),
        ("authorization_response_iss_parameter_supported", json!(true)),
        ("client_id_metadata_document_supported", json!(true)),
    ] {
        assert_eq!(server[name], value, "{name}");
    }
    assert!(server["scopes_supported"].as_array().unwrap().contains(&json!("offline_access")));
    assert_eq!(rig.app.hits(), 0);
}

#[test]
fn a_challenge_names_all_that_a_call_needs_unless_consent_cannot_help() {
    let rig = rig(Engine::Sqlite, "");
    let gateway = rig.serve();
    let add = |user, choices| {
        let tokens = gateway.grant(user, &[AT_MCP], choices);
        gateway
            .with_tokens("POST /mcp", &tokens)
            .json(&tool_call("add_meeting", "b1"))
            .send()
            .is(403)
    };
    let wanted = format!(
        r#"Bearer realm="tollgate", error="insufficient_scope", scope="meetings:read meetings:write", resource_metadata="{ORIGIN}{RESOURCE}/mcp""#
    );
    assert_eq!(add("member", "scope=meetings:read").all("www-authenticate"), [wanted]);
    assert_eq!(add("viewer", super::MEETINGS).header("www-authenticate"), None);
}

#[test]
fn any_origin_may_call_the_clients_endpoints_but_not_the_consent_page() {
    for cors in ["", "cors = { origins = ['https://friend.example'], credentials = true }"] {
        let rig = rig(Engine::Sqlite, cors);
        let gateway = rig.serve();
        let preflight = |path: &str, origin| {
            let request = gateway.request(&format!("OPTIONS {path}")).header("Origin", origin);
            request.header("Access-Control-Request-Method", "POST").send()
        };
        for origin in ["https://any.example", "https://friend.example"] {
            let paths = [SERVER, RESOURCE, "/_tollgate/oauth/token", "/_tollgate/oauth/register"];
            let refusal = gateway.request("POST /_tollgate/oauth/token").header("Origin", origin);
            let replies = paths.map(|path| preflight(path, origin).is(204));
            for reply in replies.into_iter().chain([refusal.body("").send().is(400)]) {
                assert_eq!(reply.all("access-control-allow-origin"), ["*"]);
                assert_eq!(reply.header("access-control-allow-credentials"), None);
            }
        }
        let consent = preflight("/_tollgate/oauth/authorize", "https://any.example");
        assert_eq!(consent.header("access-control-allow-origin"), None);
    }
}

#[test]
fn without_the_table_the_well_known_paths_are_the_apps() {
    let rig = Rig::sqlite(r#"routes = [{ path = "/.well-known/**", public = true }]"#);
    let gateway = rig.serve();
    for path in [SERVER, RESOURCE] {
        assert_eq!(gateway.request(&format!("GET {path}")).send().json()["target"], path);
    }
    for endpoint in ["token", "register", "revoke", "authorize"] {
        let request = gateway.request(&format!("POST /_tollgate/oauth/{endpoint}"));
        request.bearer(&jwt("owner")).header("Origin", ORIGIN).body("").send().is(404);
    }
    let reply = gateway.request("GET /me").send().is(401);
    assert_eq!(reply.all("www-authenticate"), [r#"Bearer realm="tollgate""#]);
}
