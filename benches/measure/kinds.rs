//! Each kind of credential, refusals and a large route table, against a board token.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use crate::compare::TOKENS;
use crate::rig::{Gateway, Provider, in_parallel, jwt};
use crate::rounds::compare_at_once;
use crate::stage::Stage;
use crate::workload::PATH;

pub fn run() {
    let stage = Stage::on_postgres();
    let users = Vec::from_iter(
        (0..TOKENS).map(|id| json!({ "id": id, "email": format!("{id}@example.com") })),
    );
    let members =
        serde_json::Map::from_iter((0..TOKENS).map(|id| (id.to_string(), json!("member"))));
    stage.rig.apply(
        &json!({ "users": users, "organizations": [{ "id": "o1", "members": members }] })
            .to_string(),
    );
    let (maker, person) = (stage.gateway(""), jwt("0"));
    let sessions = in_parallel(4, |_| {
        Vec::from_iter((0..TOKENS / 4).map(|_| maker.embed(&person, "b1").secret))
    })
    .concat();
    let board = stage.mint("bat", "b1", TOKENS);
    let basic = Vec::from_iter(
        board.iter().map(|token| format!("Basic {}", BASE64_STANDARD.encode(format!("x:{token}")))),
    );
    let routes = |count: usize| {
        String::from_iter((12..count).map(|n| {
            format!(
                "[[routes]]\npath = \"/boards/{{boardId}}/area{n}/**\"\nread = \"area{n}:read\"\n"
            )
        }))
    };

    let access_tokens =
        Vec::from_iter(stage.grants("0", TOKENS).into_iter().map(|(access, _)| access));
    let provider = Provider::start();
    let signing_in = format!(
        "[[routes]]\npath = \"/boards/{{boardId}}/meetings/42\"\nsign_in = true\nread = \"meetings:read\"\n{}",
        provider.sign_in_settings("require = false")
    );
    let cookies = session_cookies(&stage.gateway(&signing_in), &provider);

    // The app answers 200 to anything, so it can stand in for a collector.
    let collector = format!("http://{}", stage.app.address);
    let tracing = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector),
        ("OTEL_TRACES_SAMPLER", "parentbased_traceidratio"),
        ("OTEL_TRACES_SAMPLER_ARG", "0.01"),
    ];
    let mut limited = stage.target("429, over the limit", "rate_limit.default = \"1/1d\"", &board);
    limited.warm();
    limited.status = 429;
    let made_up = Vec::from_iter((0..TOKENS).map(crate::rig::made_up_token));
    let mut unknown = stage.target("401, made-up tokens", "", &made_up);
    unknown.status = 401;
    let plain = |name| stage.target(name, &routes(20), &board);
    let budgets = format!(
        "rate_limit.owner = '1000000/1s'\n[[routes]]\npath = '/boards/{{boardId}}/meetings/42'\n\
         read = 'meetings:read'\nrate_limit = '1000000/1s'\n{}",
        routes(19)
    );
    compare_at_once(&[
        plain("Board token, 20 routes"),
        plain("The same again"),
        stage.target("With 2,000 routes", &routes(2000), &board),
        stage.target("By Basic", &routes(20), &basic),
        stage.target("With an owner's and a route's limit", &budgets, &board),
        stage.target_with("With 1% traced", &routes(20), &tracing, &board),
    ]);
    compare_at_once(&[
        plain("Board token"),
        stage.target("Personal token", "", &stage.mint("pat", "0", TOKENS)),
        stage.target("Enterprise token", "", &stage.mint("eat", "o1", TOKENS)),
        stage.target("Service token", "", &stage.mint("service", "", TOKENS)),
        stage.target("JWT", "", &Vec::from_iter((0..TOKENS).map(|id| jwt(&id.to_string())))),
        stage.target("Embed session", "", &sessions),
    ]);
    compare_at_once(&[
        plain("Board token"),
        stage.target("OAuth access token", "[oauth]", &access_tokens),
        stage.target("Session cookie", &signing_in, &[]).sending("Cookie", cookies),
        unknown,
        limited,
    ]);
}

fn session_cookies(gateway: &Gateway, provider: &Provider) -> Vec<String> {
    let sign_in = |user: usize| {
        let callback = provider.callback(gateway, PATH, json!({ "sub": user.to_string() }));
        callback.send().is(303).cookie().to_owned()
    };
    in_parallel(4, |lane| Vec::from_iter((lane..TOKENS).step_by(4).map(sign_in))).concat()
}
