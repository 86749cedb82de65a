//! Keys that the app issued: importing them, and using them through the gateway.

use base64::Engine as _;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD};
use serde_json::{Value, json};
use sha2::{Digest, Sha256, Sha512};

use crate::rig::{Engine, Gateway, MASTER_KEY, Ran, Reply, Request, Rig, Token, in_parallel};

on_both_engines!(
    an_import_makes_ordinary_tokens,
    one_bad_row_stops_the_whole_import,
    upstream_membership_adds_owners,
    imports_at_the_same_time_add_each_key_once,
    each_format_works_in_its_own_carrier,
    an_imported_key_is_revoked_and_rotated_for_good,
    an_earlier_master_key_still_counts,
    made_up_keys_cost_no_query,
    a_revoked_key_never_reaches_the_app,
);

const FORMATS: &str = r#"
    server.access_log = true
    imports.django = { pattern = "[0-9a-f]{40}", scheme = "Token" }
    imports.sanctum = { pattern = '(?:[0-9]+\|)?(s[0-9a-f]{40})' }
    imports.named = { pattern = 'n\.[0-9a-f]{40}', header = "X-Old-Key", hash = "sha512" }
    imports.kept = { pattern = "k[0-9a-f]{40}", scheme = "Api-Key", forward = true }
    routes = [{ path = "/watched/**", mode = "observe", read = "profile:read", write = "profile:write" }]
"#;

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn key(number: usize) -> String {
    hex(&Sha256::digest(number.to_string())[..20])
}

/// `@1` to `@9` stand for those keys.
fn with_keys(text: &str) -> String {
    (1..10).fold(text.into(), |text: String, n| text.replace(&format!("@{n}"), &key(n)))
}

/// Also checks that it prints no key or hash.
#[track_caller]
fn import_bytes(rig: &Rig, file: &[u8], flags: &str) -> Ran {
    rig.write("keys.csv", file);
    let ran = rig.run(&format!("token import keys.csv --json {flags}"));
    let printed = format!("{}{}", ran.stdout, ran.stderr);
    let mut runs = printed.split(|c: char| !c.is_ascii_alphanumeric());
    assert!(runs.all(|run| run.len() < 16), "{printed}");
    ran
}

#[track_caller]
fn import(rig: &Rig, file: &str, flags: &str) -> Ran {
    import_bytes(rig, with_keys(file).as_bytes(), flags)
}

#[track_caller]
fn django(rig: &Rig, file: &str) -> Ran {
    import(rig, file, "--format django --preset read_only")
}

fn counts(imported: usize, skipped: usize) -> Value {
    json!({ "imported": imported, "expired": 0, "skipped": skipped })
}

#[track_caller]
fn named(rig: &Rig, name: &str) -> Value {
    rig.listed("").into_iter().find(|token| token["name"] == name).unwrap()
}

#[track_caller]
fn manage(rig: &Rig, verb: &str, name: &str) -> Value {
    rig.run(&format!("token {verb} {} --json", named(rig, name)["id"].as_str().unwrap())).json()
}

fn with_key(gateway: &Gateway, line: &str, number: usize) -> Request {
    gateway.request(line).header("Authorization", &format!("Token {}", key(number)))
}

#[track_caller]
fn app_never_saw(reply: &Reply, key: &str) {
    assert!(!reply.text().contains(key), "{}", reply.text());
}

fn an_import_makes_ordinary_tokens(engine: Engine) {
    let rig = Rig::with(engine, FORMATS);
    let file = "key,kind,user,board,organization,name,scopes,preset,expires,created
        @1,,member,,,personal,\"boards:read, profile:read\",,2040-12-31 19:00:00+01,2020
        @2,,,b1,,board,,read_write,never,
        @3,EAT,,b2,o1,chosen,{boards:read},,,
        @4,svc,,,,it's a service,,,,
        @5,,member,,,old,,,2020-01-01,
        @5,,member,,,again,,,2020-01-01,";
    let expected = json!({ "imported": 5, "expired": 1, "skipped": 1 });
    assert_eq!(import(&rig, file, "--format django --preset read --dry-run").json(), expected);
    assert!(rig.listed("").is_empty());
    let ran = django(&rig, file);
    ran.fails(0, "the column \"created\" is not known");
    assert_eq!(ran.json(), expected);

    let personal = named(&rig, "personal");
    assert_eq!(personal["scopes"], json!(["boards:read", "profile:read"]));
    assert_eq!(personal["expiresAt"], "2040-12-31T18:00:00.000Z");
    assert_eq!(personal["hint"], "imported:django");
    let kinds =
        ["personal", "board", "chosen", "it's a service"].map(|it| named(&rig, it)["kind"].take());
    assert_eq!(kinds, ["pat", "bat", "eat", "service"]);
    assert_eq!(named(&rig, "board")["expiresAt"], Value::Null);
    assert_eq!(named(&rig, "chosen")["boardIds"], json!(["b2"]));
    assert_eq!(named(&rig, "old")["state"], "expired");
    assert_eq!(django(&rig, file).json(), counts(0, 6));
    assert_eq!(rig.sql("SELECT action FROM tollgate_audit"), ["token.created"; 5]);
}

#[test]
fn files_load_as_databases_and_spreadsheets_save_them() {
    let rig = Rig::sqlite(FORMATS);
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1 = |text: &str| text.chars().map(|c| c as u8).collect();
    let utf8 = |text: &str| text.as_bytes().to_vec();
    type Encode = fn(&str) -> Vec<u8>;
    let files: [(&str, Encode); 9] = [
        ("\u{feff}Key,User ID,Name\r\n@,member,Café\r\n,,\r\n\r\n", utf8),
        ("\u{feff}KEY\tuser\tname\r\n@\tmember\tCafé\r\n", utf16),
        ("sep=;\nkey;user;name;;\n@;member;Café;;", latin1),
        ("\n\"key\";\"user\";\"name\";\"expires\"\r\"@\";\"member\";\"Café\";NULL\r", utf8),
        (" key , user , name , expires_at\n @ , \"member\", Café , \\N\n", utf8),
        ("key|user|name\n@|member|Café\n", utf8),
        ("key,id,user,name\n@,\"two\nlines, \"\"quoted\"\"\",member,Café\n", utf8),
        (r#"[{"key": "@", "userId": "member", "name": "Café", "expires": null}]"#, utf8),
        (r#"[{"key": "@", "user": "member", "name": "Café", "scopes": ["boards:read"]}]"#, utf16),
    ];
    for (number, (text, encode)) in files.into_iter().enumerate() {
        let file = encode(&text.replace('@', &key(number)));
        let ran = import_bytes(&rig, &file, "--format django --preset read_only");
        assert_eq!(ran.json(), counts(1, 0), "{text}");
    }
    assert!(rig.listed("--user member").iter().all(|token| token["name"] == "Café"));

    let hash = Sha256::digest(key(1));
    let (plain, upper) = (hex(&hash), hex(&hash).to_uppercase());
    let (padded, bare) = (BASE64_STANDARD.encode(hash), BASE64_URL_SAFE_NO_PAD.encode(hash));
    let rows = [format!("\\x{plain}"), format!("0x{upper}"), plain, upper, padded, bare];
    let file = format!("hash,user\n{},member", rows.join(",member\n"));
    assert_eq!(django(&rig, &file).json(), counts(0, 6));
}

#[test]
fn a_doubtful_file_is_refused_by_line_and_shows_no_key() {
    let rig = Rig::sqlite(FORMATS);
    let (short, long) = (hex(&Sha256::digest("k")), hex(&Sha512::digest("k")));
    for (file, message) in [
        ("", "it is empty"),
        ("@1,member\n@2,member", "the first line must name the columns"),
        ("user,key\n@1,member", "line 2: the key does not match imports.django.pattern"),
        ("key,user\n@1,@2", "line 2: the user is not in the directory"),
        ("key,user,scopes\n@1,member,@2", "line 2: a scope is not one"),
        ("key,user,preset\n@1,member,@2", "line 2: the preset is not one"),
        ("key,user,kind\n@1,member,@2", "line 2: kind must be"),
        ("key,user,expires\n@1,member,@2", "line 2: expires is not a date"),
        ("key,user,name\n@1,member,old @1", "line 2: name holds the key"),
        ("key,user\n\n\n@1,member,extra", "line 4: the header has 2 columns and this row has 3"),
        ("key,user,expires\n@1,member", "line 2: the header has 3 columns and this row has 2"),
        ("key,user,name\n@1,member,\"a\n@2,member,b", "line 2: a quote opens here"),
        ("sep=;\nkey;user;expires\n@1;member;01/02/2040", "line 3: expires could have the day or"),
        ("key,user,revoked\n@1,member,1", "line 1: the column \"revoked\" is not known, and may"),
        ("key,user,remaining\n@1,member,0", "name it with --ignore-column"),
        (
            r#"[{"key": "@1", "user": "member", "ends_at": 1}]"#,
            "the column \"ends_at\" is not known",
        ),
        ("// keys\n[]", "line 1: JSON has no comments"),
        ("```json\n[]\n```", "line 1: the file has a Markdown code fence"),
        ("key,user,exprires\n@1,member,1", "line 1: the column \"exprires\""),
        ("key,user,user_id\n@1,member,owner", "line 1: two columns mean user"),
        ("key,user\n@1,member\n@1,owner", "line 3: line 2 has the same key"),
        ("key,user\n@1,1.23E+11", "line 2: user is a number that a spreadsheet has rounded"),
        ("key,user\n,member", "line 2: it has no key or hash"),
        ("key\n@1", "line 2: it has no user, board or organization"),
        ("key,user,board\n@1,member,b1", "line 2: a personal token has a user, and no board"),
        ("key,user,scopes\n@1,member,[\"*\"]", "line 2: scopes holds a *"),
        ("key,user,scopes\n@1,member,[]", "line 2: scopes: a token needs at least one"),
        ("key,user,scopes,preset\n@1,member,boards:read,read", "line 2: it has both"),
        ("hash,user\npbkdf2_sha256$600000$salt$@1,member", "line 2: the hash is salted"),
        ("hash,user\n$2b$12$@1,member", "line 2: the hash is salted"),
        ("hash,user\n@1,member", "line 2: the hash is not a SHA-256 or SHA-512"),
        (&format!("hash,user\n{long},member"), "imports.django.hash is sha256"),
        (&format!("key,hash,user\n@1,{short},member"), "line 2: the hash is not that of the key"),
        (r#"{"@1": "member"}"#, "line 1: expected a JSON list"),
        ("[\n\"@1\"]", "line 2, entry 1: expected an object"),
        (r#"[{"@1": "member"}]"#, "entry 1: the column number 1 is not known"),
        (r#"[{"user": "member"}]"#, "entry 1: it has no key or hash"),
        (r#"[{"key": "@1", "@2": 1, "@2": 2}]"#, "entry 1: expected an object that names each"),
        (r#"[{"key": ["@1"]}]"#, "entry 1: key must be a string"),
        ("[\n{\"key\": \"@1", "line 2: EOF"),
    ] {
        django(&rig, file).fails(1, message);
    }
    django(&rig, "key,user,@1").fails(1, "the column number 3 is not known");
    let flags = "--format django --preset read --ignore-column Team_Name --dry-run";
    import(&rig, "key,user,team name\n@1,member,a", flags).fails(0, "was ignored");
    import(&rig, "key,user\n@1,member", "--format django").fails(1, "or use --preset");
    import(&rig, "key", "--format other").fails(1, "use django, kept, named, sanctum");
    let legacy = [b"key,user\n", key(1).as_bytes(), b",caf\xe9"].concat();
    import_bytes(&rig, &legacy, "--format django").fails(1, "line 2: user is not UTF-8");
    let wide = "x,".repeat(600_000);
    for file in [format!("key,{wide}"), format!(r#"[{{"key": "{wide}"}}]"#)] {
        django(&rig, &file).fails(1, "longer than the limit of 1 MiB");
    }
    std::fs::File::create(rig.path("large.csv")).unwrap().set_len(65 << 20).unwrap();
    rig.run("token import large.csv --format django").fails(1, "the limit of 64 MiB");
    assert!(rig.listed("").is_empty());
}

fn one_bad_row_stops_the_whole_import(engine: Engine) {
    let rig = Rig::with(engine, FORMATS);
    django(&rig, "key,user\n@9,viewer").ok();
    let gateway = rig.serve();
    gateway.delete("/v1/users/viewer");
    for (row, message) in [
        ("nobody,,,", "the user \"nobody\" is not in the directory"),
        ("viewer,,,", "the user \"viewer\" was deleted"),
        (",b9,,", "the board \"b9\" is not in the directory"),
        (",,o9,", "the organization \"o9\" is not in the directory"),
        (",b3,o1,", "the board \"b3\" is not a board of this organization"),
        ("member,,,boards:raed", "scopes: no route names the scope boards:raed"),
        (",b1,,profile:read", "scopes: cannot grant profile:read"),
    ] {
        let file = format!("key,user,board,organization,scopes\n@1,member,,,\n@2,{row}");
        for flags in ["", "--dry-run"] {
            import(&rig, &file, &format!("--format django --preset read {flags}"))
                .fails(1, &format!("line 3: {message}"));
        }
    }
    assert_eq!(django(&rig, "key,user\n@9,viewer").json(), counts(0, 1));
    assert_eq!(rig.listed("").len(), 1);
}

fn upstream_membership_adds_owners(engine: Engine) {
    let rig = Rig::with(engine, &format!("access.membership = \"upstream\"\n{FORMATS}"));
    django(&rig, "key,user,board,organization\n@1,7,,\n@2,7,,\n@3,,b9,\n@4,,,o9").ok();
    let gateway = rig.serve();
    assert_eq!(with_key(&gateway, "GET /me", 2).send().app_saw("x-tollgate-user-id"), ["7"]);
    with_key(&gateway, "GET /boards/b9", 3).send().is(200);
}

fn imports_at_the_same_time_add_each_key_once(engine: Engine) {
    let rig = Rig::with(engine, FORMATS);
    let rows = String::from_iter((0..5500).map(|number| key(number) + ",member\n"));
    rig.write("keys.csv", format!("key,user\n{rows}"));
    let added = in_parallel(2, |_| {
        let ran = rig.run("token import keys.csv --format django --preset read --json");
        ran.json()["imported"].as_u64().unwrap()
    });
    assert_eq!(added.iter().sum::<u64>(), 5500);
    with_key(&rig.serve(), "GET /me", 5499).send().is(200);
}

fn each_format_works_in_its_own_carrier(engine: Engine) {
    let rig = Rig::with(engine, FORMATS);
    // Started first, so that it must learn of the import.
    let gateway = rig.serve();
    with_key(&gateway, "GET /me", 1).send().is(401);
    django(&rig, "key,user,scopes,expires\n@1,member,profile:read,\n@5,member,,2020-01-01").ok();
    let (sanctum, named) = (with_keys("s@2"), with_keys("n.@3"));
    let file = format!("hash,board\n{},b1", hex(&Sha256::digest(&sanctum)));
    import(&rig, &file, "--format sanctum").ok();
    let file = format!("hashed_key,user\nsha512$${},owner", hex(&Sha512::digest(&named)));
    import(&rig, &file, "--format named --kind pat --preset read_write").ok();

    assert_eq!(with_key(&gateway, "GET /me", 1).send().app_saw("x-tollgate-user-id"), ["member"]);
    with_key(&gateway, "GET /boards/b1", 1).send().is(403);
    with_key(&gateway, "GET /me", 5).send().is(401);
    gateway.call("GET /me", &key(1)).is(401);

    for sent in [format!("17|{sanctum}"), sanctum.clone()] {
        app_never_saw(&gateway.call("GET /boards/b1", &sent).is(200), &sanctum);
    }
    gateway.call("POST /boards/b1", &sanctum).is(403);
    gateway.call("GET /boards/b2", &sanctum).is(404);

    let in_header = |line| gateway.request(line).header("X-Old-Key", &named);
    app_never_saw(&in_header("POST /boards/b1").send().is(200), &named);
    gateway.call("GET /me", &named).is(401);
    in_header("GET /me").bearer(&rig.personal_token("member")).send().is(401);
    rig.apply("users = [{ id = \"owner\", status = \"suspended\" }]");
    assert_ne!(in_header("GET /me").send().status, 200);
}

fn an_imported_key_is_revoked_and_rotated_for_good(engine: Engine) {
    let rig = Rig::with(engine, FORMATS);
    let file = "key,user,name\n@1,member,revoked\n@2,member,rotated\n@3,member,kept";
    django(&rig, file).ok();
    let gateway = rig.serve();
    let mut stream = with_key(&gateway, "GET /me", 1).stream();
    with_key(&gateway, "GET /me", 2).send().is(200);
    manage(&rig, "revoke", "revoked");
    stream.is_cut();
    let successor = Token::of(&manage(&rig, "rotate", "rotated"));
    assert!(successor.starts_with("tg_pat_"));
    gateway.call("GET /me", &successor).is(200);

    assert_eq!(django(&rig, &format!("{file}\n@4,member,new")).json(), counts(1, 3));
    for (number, status) in [(1, 401), (2, 401), (3, 200), (4, 200)] {
        with_key(&gateway, "GET /me", number).send().is(status);
    }
}

fn an_earlier_master_key_still_counts(engine: Engine) {
    let mut rig = Rig::with(engine, FORMATS);
    let file = "key,user,name\n@1,member,revoked\n@2,member,kept";
    django(&rig, file).ok();
    manage(&rig, "revoke", "revoked");
    rig.env = vec![
        ("TOLLGATE_MASTER_KEY", "the master key that takes the first one's place".into()),
        ("TOLLGATE_PREVIOUS_MASTER_KEYS", MASTER_KEY.into()),
    ];
    assert_eq!(django(&rig, &format!("{file}\n@3,member,new")).json(), counts(1, 2));
    let statuses = |rig: &Rig| {
        let mut gateway = rig.serve();
        let statuses = [1, 2, 3].map(|number| with_key(&gateway, "GET /me", number).send().status);
        gateway.process.stop();
        statuses
    };
    assert_eq!(statuses(&rig), [401, 200, 200]);

    rig.env.pop();
    django(&rig, file).fails(1, "could revive them");
    assert_eq!(statuses(&rig), [401, 401, 200]);
    import(&rig, "key,user\n@2,member", "--format django --preset read --force").ok();
    assert_eq!(statuses(&rig), [401, 200, 200]);
}

#[test]
fn only_the_presented_key_is_scrubbed_and_masked() {
    let rig = Rig::sqlite(FORMATS);
    django(&rig, "key,user\n@1,member").ok();
    import(&rig, "key,user\nk@2,member", "--format kept --preset read").ok();
    let (mut gateway, commit) = (rig.serve(), key(9));

    let reply = with_key(&gateway, &format!("GET /mixed/{commit}"), 1)
        .header("X-Copy", &with_keys("again @1"))
        .header("Cookie", &with_keys("theme=dark; copy=@1"))
        .header("X-Commit", &commit)
        .send();
    assert_eq!(reply.app_saw("x-commit"), [commit.as_str()]);
    app_never_saw(&reply, &key(1));
    app_never_saw(&with_key(&gateway, "GET /public/a", 1).send().is(200), &key(1));
    with_key(&gateway, &with_keys("GET /mixed/@1"), 1).send();

    let forwarded = with_keys("Api-Key k@2");
    let send = |line: &str| gateway.request(line).header("Authorization", &forwarded).send();
    assert_eq!(send("GET /me").app_saw("authorization"), [forwarded.as_str()]);
    send(&with_keys("GET /mixed/k@2"));

    gateway.request("GET /public/last").send();
    gateway.logs("/public/last");
    gateway.logs(&commit);
    gateway.process.stop();
    let log = gateway.process.log();
    assert!(!log.contains(&key(1)) && !log.contains(&key(2)), "{log}");
}

fn a_revoked_key_never_reaches_the_app(engine: Engine) {
    let rig = Rig::with(engine, FORMATS);
    let file = "key,user,name\nk@1,member,revoked\nk@2,member,kept";
    import(&rig, file, "--format kept --preset read").ok();
    let gateway = rig.serve();
    let send = |line: &str, value: &str| {
        gateway.request(line).header("Authorization", &with_keys(value)).send()
    };
    send("GET /watched/a", "Api-Key k@1").is(200).says(&key(1));
    manage(&rig, "revoke", "revoked");
    import(&rig, "key,user,name\nn.@1,member,named", "--format named --preset read").ok();
    manage(&rig, "revoke", "named");

    // Apps read all of these spellings alike.
    for value in ["Api-Key k@1", "api-key k@1", "Api-Key   k@1", "Api-Key\tk@1"] {
        for line in ["GET /me", "GET /mixed/a", "GET /public/a", "GET /watched/a"] {
            let reply = send(line, value);
            assert!(!reply.text().contains(&key(1)), "{line} with {value:?}: {}", reply.text());
        }
    }
    // Some read these so too.
    for (name, value) in [
        ("Authorization", "Api-Key k@1 x"),
        ("Authorization", "Api-Key k@1\u{a0}"),
        ("X_Old_Key", "n.@1"),
        ("X-Old-Key", "n.@1, x"),
        ("X-Old-Key", "\"n.@1\""),
    ] {
        for line in ["GET /mixed/a", "GET /public/a", "GET /watched/a"] {
            let text = gateway.request(line).header(name, &with_keys(value)).send().text();
            assert!(!text.contains(&key(1)), "{line} with {name}: {value}: {text}");
        }
    }
    // Nor does it pass behind another key, good or unknown.
    let revoked = [("Authorization", "Api-Key k@1"), ("X-Old-Key", "n.@1")];
    let others =
        [("Authorization", "Api-Key k@2"), ("Authorization", "Token @4"), ("X-Old-Key", "n.@4")];
    for pair in revoked
        .iter()
        .flat_map(|it| others.iter().flat_map(move |other| [[it, other], [other, it]]))
    {
        for line in ["GET /public/a", "GET /watched/a"] {
            let add = |request: Request, (name, value): &(&str, &str)| {
                request.header(name, &with_keys(value))
            };
            let text = pair.into_iter().fold(gateway.request(line), add).send().text();
            assert!(!text.contains(&key(1)), "{line} with {pair:?}: {text}");
        }
    }

    // One lacks the scope, and the others were never imported.
    for value in ["Api-Key k@2", "Api-Key k@3", "Token @4"] {
        let reply = send("POST /watched/a", value);
        assert_eq!(reply.app_saw("authorization"), [with_keys(value)]);
        assert!(reply.app_saw("x-tollgate-user-id").is_empty());
    }
    send("GET /me", "Api-Key k@3").is(401);
}

fn made_up_keys_cost_no_query(engine: Engine) {
    let rig = Rig::with(engine, FORMATS);
    django(&rig, "key,user\n@1,member").ok();
    let gateway = rig.serve();
    with_key(&gateway, "GET /me", 1).send().is(200);
    let before = gateway.lookups();
    in_parallel(4, |lane| {
        for number in (100..900).skip(lane).step_by(4) {
            with_key(&gateway, "GET /me", number).send().is(401);
            with_key(&gateway, "GET /watched/a", number).send().is(200);
            with_key(&gateway, "GET /me", 1).send().is(200);
        }
    });
    // The good key may be loaded again, if a slow machine lets it age out.
    assert!(gateway.lookups() - before < 20.0);
}

/// As when an app has changed its hash, and has rows of both kinds.
#[test]
fn two_formats_may_share_a_shape() {
    let newer =
        r#"imports.newer = { pattern = "[0-9a-f]{40}", scheme = "Token", hash = "sha512" }"#;
    let rig = Rig::sqlite(&format!("{FORMATS}\n{newer}"));
    django(&rig, "key,user\n@1,member").ok();
    let file = "key,user,name\n@2,member,kept\n@3,member,revoked";
    import(&rig, file, "--format newer --preset read").ok();
    manage(&rig, "revoke", "revoked");
    assert_eq!(django(&rig, file).json(), counts(0, 2));
    let gateway = rig.serve();
    app_never_saw(&with_key(&gateway, "GET /watched/a", 3).send(), &key(3));
    for (number, status) in [(1, 200), (2, 200), (3, 401)] {
        with_key(&gateway, "GET /me", number).send().is(status);
    }
}

#[test]
fn a_key_is_forwarded_only_if_every_format_of_its_shape_says_so() {
    let rig = Rig::sqlite(&format!(
        "{FORMATS}imports.a = {{ pattern = '[0-9a-f]{{40}}', scheme = 'Token', hash = 'sha512', forward = true }}"
    ));
    django(&rig, "key,user\n@1,member").ok();
    assert!(
        with_key(&rig.serve(), "GET /me", 1).send().is(200).app_saw("authorization").is_empty()
    );
}
