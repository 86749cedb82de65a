//! Reading the configuration: mistakes, and files as people save them.

use crate::rig::{Engine, Rig};

const SMALL: &str = "[upstreams.app]\nurl = \"http://127.0.0.1:3000\"\n\n[[routes]]\npath = \"/a/{id}\"\nread = \"a:read\"\n";

fn blank_rig() -> Rig {
    Rig::empty(Rig::store_for(Engine::Sqlite), "")
}

#[test]
fn a_mistake_is_named_with_its_line_and_likely_fix() {
    let mut rig = blank_rig();
    rig.env.push(("PASSWORD", "hunter2secret".into()));
    for (more, message) in [
        ("wirte = \"a:write\"", ":7: unknown key \"wirte\" (did you mean \"write\"?)"),
        ("[sever]", ":7: unknown key \"sever\" (did you mean \"server\"?)"),
        ("write = \"a:*\"", ":7: \"a:*\" holds a `*`"),
        ("write = 5", ":7: invalid type: integer `5`, expected a scope"),
        ("write = “a:write”", "curly quotes"),
        ("public = true", ":4: the route /a/{id} is public"),
        ("upstream = \"ap\"", "unknown upstream \"ap\" (did you mean \"app\"?)"),
        ("host = \"https://a.example\"", "is not a host name"),
        (
            "[[routes]]\npath = \"/A/{other}/\"\nread = []",
            ":7: the route /A/{other}/ clashes with /a/{id} on line 4",
        ),
        (
            "[[routes]]\npath = \"/b/*\"\nread = []",
            ":8: the path \"/b/*\": write {name} for one segment",
        ),
        ("[[routes]]\npath = \"/b/:id\"\nread = []", "write {id} in place of :id"),
        ("[[routes]]\npath = \"b\"\nread = []", "must start with /"),
        ("[[routes]]\npath = \"/b\"", "admits nobody"),
        ("[[routes]]\npath = \"/_tollgate/x\"\nread = []", "Tollgate's own"),
        ("[upstreams.two]\nurl = \"http://127.0.0.1:1\"", "several upstreams"),
        ("[upstreams.two]\nurl = \"127.0.0.1:1\"", ":8: an upstream's url must look like"),
        ("[upstreams.app.headers]\nX-User = \"{userid}\"", ":8: unknown placeholder"),
        ("[upstreams.app.headers]\nHost = \"x\"", "manages the header Host"),
        ("[server]\nthreads = 2000", ":8: server.threads must be from 1 to 1024"),
        ("[store]\npoll_interval = \"1ms\"", ":8: it must be at least 10ms"),
        ("[server]\nlisten = 8080", "expected a string (write it in quotes)"),
        (
            &(0..501).fold("[presets]".into(), |text: String, n| format!("{text}\np{n} = []")),
            "limit of 500",
        ),
        ("[server]\nlisten = \"8080\"", ":8: \"8080\" is not an address and port"),
        (
            "[server]\ntrusted_proxies = [\"10.0.0.0/33\"]",
            ":8: \"10.0.0.0/33\" is not an IP address",
        ),
        ("[server]\nthreads = \"${PASSWORD}\"", "${PASSWORD}"),
        (
            "[server]\nlisten = \"0.0.0.0:80\"\n[embed]\npath = \"/\"\nscopes = [\"*\"]",
            "needs server.public_url",
        ),
        (
            "[server.tls]\ncert_file = \"absent.pem\"\nkey_file = \"k\"",
            ":7: cannot read absent.pem",
        ),
        ("[embed]\npath = \"/{other}\"\nscopes = [\"*\"]", ":7: embed.path must be"),
        ("[store]\nlease = \"10\"", ":8: \"10\" is not a length of time"),
        ("[store]\nurl = \"postgres://u:hunter2secret@h:port/d\"", ":8: the store's url"),
        ("[store]\nurl = \"${UNSET}\"", ":8: the environment variable UNSET is not set"),
        ("[rate_limit]\ndefault = \"60 per minute\"", ":8: \"60 per minute\" is not a rate limit"),
        ("[rate_limit]\ndefault = \"0/1m\"", "the count must be"),
        ("[tokens]\nprefix = \"a_b\"", ":8: a prefix is"),
        ("[jwt]\nissuer = \"i\"\naudience = \"a\"", "exactly one of secret"),
        ("[cors]\norigins = [\"*\"]\ncredentials = true", "name each origin"),
        ("[endpoints]\nwhoami = \"whoami\"", ":8: an endpoint is a plain path"),
    ] {
        rig.write("tollgate.toml", format!("{SMALL}{more}\n"));
        let ran = rig.run("check");
        ran.fails(1, message);
        assert!(
            ran.stderr.starts_with("error: tollgate.toml:") && ran.stderr.lines().count() == 1,
            "{}",
            ran.stderr
        );
        assert!(ran.stdout.is_empty() && !ran.stderr.contains("hunter2secret"));
    }
    rig.write("tollgate.toml", "");
    rig.run("check").fails(1, "needs an [upstreams.NAME]");
    rig.run("check -c absent.toml").fails(1, "absent.toml does not exist");
}

#[test]
fn check_prints_the_routes_warns_and_needs_no_store() {
    let rig = blank_rig();
    let more = "[[routes]]\npath = \"/**\"\npublic = true\n[[routes]]\npath = \"/b/{board_id}\"\nread = []\nmethods = { DELETE = [\"b\", \"c\"] }\n";
    rig.write(
        "tollgate.toml",
        format!("{SMALL}{more}[store]\nurl = \"postgres://127.0.0.1:1/none\""),
    );
    let ran = rig.run("check");
    insta::assert_snapshot!(format!("{}\n{}", ran.stderr, ran.stdout));
    assert_eq!(rig.run("--json check").json()["routes"][0]["read"][0], "a:read");
}

#[test]
fn check_warns_of_a_board_param_that_no_route_has() {
    let rig = blank_rig();
    for (name, warns) in [("id", false), ("project", true)] {
        rig.write("tollgate.toml", format!("{SMALL}[access]\nboard_param = '{name}'"));
        assert_eq!(rig.run("check").stderr.contains("pins nothing"), warns, "{name}");
    }
}

/// The same text as Windows editors and shells save it.
pub fn as_people_save(text: &str) -> Vec<Vec<u8>> {
    let (marked, crlf) = (format!("\u{feff}{text}"), text.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
    let wide = [
        utf16(&format!("\u{feff}{crlf}"), u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ];
    [marked, crlf, text.replace('\n', "\r")]
        .map(String::into_bytes)
        .into_iter()
        .chain(wide)
        .collect()
}

#[test]
fn files_as_people_save_them_work_like_clean_ones() {
    let mut rig = Rig::new(Engine::Sqlite);
    let directory = "[[users]]\nid = \"Zoë\"\nname = \"Ж 漢\"\n";
    rig.apply(directory);
    let (config, clean) = (rig.config(""), rig.run("check").ok());
    let json = "{\"users\": [{\"id\": \"Zoë\",\n\"name\": \" Ж 漢 \"}]}\n";
    rig.env = vec![("TOLLGATE_MASTER_KEY_FILE", "key".into())];
    let key = format!("{}\n", crate::rig::MASTER_KEY);
    for variant in 0..6 {
        for (name, text) in
            [("tollgate.toml", &*config), ("d.toml", directory), ("d.json", json), ("key", &key)]
        {
            rig.write(name, &as_people_save(text)[variant]);
        }
        assert_eq!(rig.run("check").ok(), clean);
        for file in ["d.toml", "d.json"] {
            assert_eq!(
                rig.run(&format!("apply {file} --dry-run --json")).json()["users"]["unchanged"],
                1
            );
        }
    }
    rig.write("d.toml", b"[[users]]\nid = \"Zo\xeb\"\n");
    rig.run("apply d.toml").fails(1, "d.toml: line 2 is not UTF-8 text; save it as UTF-8");
}

#[test]
fn relative_paths_start_at_the_files_folder() {
    let mut rig = blank_rig();
    std::fs::create_dir(rig.path("etc")).unwrap();
    rig.write("etc/other.toml", SMALL);
    rig.env.push(("TOLLGATE_CONFIG", "etc/other.toml".into()));
    rig.run("token list").ok();
    assert!(rig.path("etc/tollgate.db").exists() && !rig.path("tollgate.db").exists());
}

#[test]
fn each_of_many_scopes_is_found() {
    let scopes = Vec::from_iter((0..600).map(|n| format!("scope{n}:read")));
    let routes = scopes.iter().map(|scope| format!("{{ path = \"/{scope}\", read = {scope:?} }}"));
    let rig = Rig::sqlite(&format!(
        "routes = [{}]\nrate_limit.default = \"off\"",
        Vec::from_iter(routes).join(",")
    ));
    let even = String::from_iter(scopes.iter().step_by(2).map(|scope| format!(" --scope {scope}")));
    let (gateway, token) = (rig.serve(), rig.mint(&format!("--kind pat --user member{even}")));
    for (index, scope) in scopes.iter().enumerate() {
        gateway.call(&format!("GET /{scope}"), &token).is([200, 403][index % 2]);
    }
}

#[test]
fn a_setting_that_has_no_effect_gets_a_warning() {
    let mut rig = blank_rig();
    rig.env.extend([("WHO", "{user_id}".into()), ("PLUS", "hunter2+secret".into())]);
    let damaged = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    rig.write("ca.pem", crate::tls::Authority::new().pem() + damaged);
    for (more, warning) in [
        ("encoded_slashes = true", ":4: encoded_slashes has no effect"),
        (
            "[endpoints]\nembed = \"/e\"\nembed_sessions = false",
            ":8: endpoints.embed has no effect",
        ),
        ("[endpoints]\nwhoami = \"/a/../b\"", "no request can reach"),
        ("[rate_limit]\nredis_url = \"redis://h?password=hunter2&protocol=3\"", "\"password\" in"),
        ("[rate_limit]\nredis_url = \"redis://h#hunter2\"", "what follows the #"),
        ("[rate_limit]\nredis_url = \"unix:///s?pass=${PLUS}\"", "${PLUS} holds a +"),
        ("[upstreams.app.headers]\nX-A = \"1\"\nx-a = \"2\"", "mapped twice"),
        ("[upstreams.app.headers]\nX-A = \"${WHO}\"", "${WHO} holds a placeholder"),
        ("[presets]\n\"${WHO}\" = []", "not filled in within a key"),
        (
            "upstream = \"b\"\n[upstreams.b]\nurl = \"https://h\"\nca_file = \"ca.pem\"",
            "1 of the 2",
        ),
    ] {
        rig.write("tollgate.toml", format!("{SMALL}{more}\n"));
        let warnings = rig.run("check --json").json()["warnings"].take();
        assert_eq!(warnings.as_array().unwrap().len(), 1, "{more}: {warnings}");
        let said = warnings[0].as_str().unwrap();
        assert!(said.contains(warning) && !said.contains("hunter2"), "{said}");
    }
}

#[test]
fn braces_from_the_environment_reach_the_app_as_text() {
    let mut rig = Rig::new(Engine::Sqlite);
    let token = rig.personal_token("member");
    rig.env.extend([("KEY", "a{bc}{user_id}%/".into()), ("WHO", "{user_id}".into())]);
    rig.configure(r#"upstreams.app.headers = { X-Key = "{user_id} ${KEY}", X-Who = "${WHO}" }"#);
    let reply = rig.serve().call("GET /me", &token);
    assert_eq!(reply.app_saw("x-key"), ["member a{bc}{user_id}%/"]);
    assert_eq!(reply.app_saw("x-who"), ["member"]);
}
