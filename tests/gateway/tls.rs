//! TLS to clients and to the app, and HTTP/2.

use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use reqwest::{Certificate, Client, Version};
use serde_json::Value;

use crate::rig::{Engine, RUNTIME, Ran, Rig, eventually};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "A test's authority");
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for `localhost`, and its key.
    pub fn issue(&self) -> (String, String) {
        let key = KeyPair::generate().unwrap();
        (
            CertificateParams::new(["localhost".into()])
                .unwrap()
                .signed_by(&key, &self.0)
                .unwrap()
                .pem(),
            key.serialize_pem(),
        )
    }

    pub fn install(&self, rig: &Rig) {
        let (certificate, key) = self.issue();
        rig.write("cert.pem", certificate);
        rig.write("key.pem", key);
    }

    fn client(&self) -> reqwest::ClientBuilder {
        Client::builder()
            .no_proxy()
            .tls_certs_only([Certificate::from_pem(self.pem().as_bytes()).unwrap()])
    }
}

pub const SERVE_TLS: &str = r#"server.tls = { cert_file = "cert.pem", key_file = "key.pem" }"#;

#[test]
fn clients_get_tls_and_a_renewed_certificate() {
    let (rig, first, second) = (Rig::new(Engine::Sqlite), Authority::new(), Authority::new());
    first.install(&rig);
    rig.configure(SERVE_TLS);
    let (mut gateway, token) = (rig.serve(), rig.board_token("b1"));
    let url = format!("https://localhost:{}/boards/b1", gateway.address.port());
    let get = |client: &Client| {
        RUNTIME.block_on(async {
            let response = client.get(&url).bearer_auth(&*token).send().await?;
            Ok::<_, reqwest::Error>((
                response.version(),
                response.json::<Value>().await?["headers"]["x-forwarded-proto"][0].take(),
            ))
        })
    };
    let early = first.client().build().unwrap();
    assert_eq!(get(&early).unwrap(), (Version::HTTP_2, "https".into()));
    assert_eq!(
        get(&first.client().http1_only().build().unwrap()).unwrap(),
        (Version::HTTP_11, "https".into())
    );
    assert!(get(&second.client().build().unwrap()).is_err());

    rig.write("cert.pem", second.issue().0);
    gateway.logs("cannot be used together");
    get(&first.client().build().unwrap()).unwrap();
    second.install(&rig);
    eventually("the new certificate is served", || get(&second.client().build().unwrap()).is_ok());
    get(&early).unwrap();
    assert_eq!(gateway.process.stop(), Some(0));
}

#[test]
fn an_apps_certificate_is_verified() {
    // A second gateway stands in for an app that speaks TLS.
    let (inner, authority) = (Rig::new(Engine::Sqlite), Authority::new());
    authority.install(&inner);
    inner.configure(SERVE_TLS);
    let (app, rig) = (inner.serve(), Rig::new(Engine::Sqlite));
    rig.write("ca.pem", authority.pem());
    let port = app.address.port();
    for (host, more, status) in [
        ("localhost", ", ca_file = \"ca.pem\"", 200),
        ("localhost", ", ca_file = \"ca.pem\", http2 = true", 200),
        ("localhost", "", 502),
        ("127.0.0.1", ", ca_file = \"ca.pem\"", 502),
    ] {
        rig.configure(&format!("upstreams.app = {{ url = \"https://{host}:{port}\"{more} }}"));
        let gateway = rig.serve();
        for _ in 0..2 {
            let reply =
                gateway.request("PUT /public/x").body(vec![b'x'; 3 << 20]).send().is(status);
            assert!(status != 200 || reply.json()["length"] == 3 << 20);
        }
    }
}

#[test]
fn an_http2_client_reaches_the_app_as_correct_http1() {
    let rig = Rig::sqlite("server.h2c = true");
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let client =
        Client::builder().no_proxy().tls_certs_only([]).http2_prior_knowledge().build().unwrap();
    let post = || client.post(format!("{}/boards/b1?q=1", gateway.url())).bearer_auth(&*token);
    let seen = |request: reqwest::RequestBuilder| {
        RUNTIME.block_on(async { request.send().await.unwrap().json::<Value>().await.unwrap() })
    };
    let pieces = futures_util::stream::iter(["a", "", "b"].map(Ok::<_, std::io::Error>));
    let streamed = seen(
        post()
            .header("cookie", "a=1")
            .header("cookie", "b=2")
            .header("te", "trailers")
            .body(reqwest::Body::wrap_stream(pieces)),
    );
    let headers = &streamed["headers"];
    assert_eq!((&streamed["target"], &streamed["body"]), (&"/boards/b1?q=1".into(), &"ab".into()));
    assert_eq!(
        [&headers["host"][0], &headers["cookie"][0], &headers["transfer-encoding"][0]],
        [&gateway.address.to_string(), "a=1; b=2", "chunked"]
    );
    assert!(headers["te"].is_null() && headers["content-length"].is_null());
    assert_eq!(seen(post())["headers"]["content-length"][0], "0");
    assert_eq!(seen(post().body("abc"))["headers"]["content-length"][0], "3");
    assert_eq!(seen(client.get(format!("{}/me", gateway.url())))["code"], "UNAUTHENTICATED");
    gateway.call("GET /boards/b1", &token).is(200);

    let mut stream = RUNTIME.block_on(post().header("x-app", "events").send()).unwrap();
    RUNTIME.block_on(stream.chunk()).unwrap();
    rig.revoke(&token);
    assert!(RUNTIME.block_on(stream.chunk()).is_err());
}

#[test]
#[ignore = "needs openssl"]
fn a_certificate_from_openssl_req_is_trusted_until_the_ca_file_changes() {
    let (inner, rig) = (Rig::new(Engine::Sqlite), Rig::new(Engine::Sqlite));
    let words =
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem";
    Ran::of(Command::new("openssl").args(words.split(' ')).current_dir(&inner.folder), b"").ok();
    inner.configure(SERVE_TLS);
    let (app, own) = (inner.serve(), std::fs::read_to_string(inner.path("cert.pem")).unwrap());
    let (gateway, port) = (rig.serve(), app.address.port());
    for (host, trusted, status) in [
        ("127.0.0.1", &own, 502),
        ("localhost", &own, 200),
        ("localhost", &Authority::new().pem(), 502),
    ] {
        rig.write("ca.pem", trusted);
        rig.configure(&format!(
            "upstreams.app = {{ url = \"https://{host}:{port}\", ca_file = \"ca.pem\" }}"
        ));
        eventually("the change is taken", || {
            gateway.reload();
            gateway.request("GET /public/x").send().status == status
        });
        (0..4).for_each(|_| drop(gateway.request("GET /public/x").send().is(status)));
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_tls_session_outlives_a_reload_but_not_its_certificate() {
    let (rig, authority) = (Rig::new(Engine::Sqlite), Authority::new());
    authority.install(&rig);
    rig.configure(SERVE_TLS);
    let gateway = rig.serve();
    let connect = |flag: &str| {
        let words = format!("s_client -tls1_2 -connect {} {flag} session.pem", gateway.address);
        Ran::of(Command::new("openssl").args(words.split(' ')).current_dir(&rig.folder), b"").ok()
    };
    connect("-sess_out");
    gateway.reload();
    assert!(connect("-sess_in").contains("Reused, "));
    authority.install(&rig);
    eventually("the session is over", || connect("-sess_in").contains("New, "));
}
