//! `tollgate drain`, and a rollout of pods with real processes in the kubelet's order.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread::sleep;
use std::time::Duration;

use nix::sys::signal::Signal;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use crate::rig::{Connection, Gateway, Http2, RUNTIME, Rig, eventually};

/// How long a Service goes on sending new connections to a pod that is being deleted.
const ENDPOINT_LAG: Duration = Duration::from_millis(500);
/// The app's preStop: longer than that and the gateway's 2 s.
const APP_SLEEP: Duration = Duration::from_secs(3);

fn drain(rig: &Rig, gateway: &Gateway) {
    rig.run(&format!("drain --address {}", gateway.admin_address)).ok();
}

#[test]
fn a_draining_gateway_sends_clients_away_and_goes_on_serving() {
    let rig = Rig::sqlite("server.h2c = true");
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let request = gateway.request("GET /boards/b1").bearer(&token);
    let [mut busy, mut idle] = [(); 2].map(|()| Connection::to(gateway.address).unwrap());
    let (mut stream, mut http2) = (request.stream(), Http2::to(gateway.address));
    assert_eq!(http2.status("GET /boards/b1", &token, ""), Some(200));
    for connection in [&mut busy, &mut idle] {
        connection.ask(&request).unwrap().is(200);
    }

    drain(&rig, &gateway);
    drain(&rig, &gateway);
    gateway.probe("/readyz").is(503);
    gateway.probe("/healthz").is(200);
    assert_eq!(busy.ask(&request).unwrap().is(200).header("connection"), Some("close"));
    assert_eq!(idle.line().unwrap_err().kind(), std::io::ErrorKind::UnexpectedEof);
    eventually("HTTP/2 has its goodbye", || http2.is_closed());

    request.send().is(200);
    let mut late = Http2::to(gateway.address);
    assert_eq!(late.status("GET /boards/b1", &token, ""), Some(200));
    eventually("so has a later connection", || late.is_closed());
    rig.app.nudge();
    assert!(!stream.chunk().unwrap().is_empty());
}

#[test]
fn no_request_can_ask_for_a_drain_and_the_command_needs_a_gateway() {
    let rig = Rig::sqlite("server.admin_listen = '0.0.0.0:0'");
    let mut gateway = rig.serve();
    gateway.operator("POST /drain").send().is(404);
    gateway.probe("/readyz").is(200);
    drain(&rig, &gateway);
    gateway.probe("/readyz").is(503);
    gateway.process.stop();
    rig.run(&format!("drain --address {}", gateway.admin_address)).fails(1, "no gateway here");
}

/// Like a Service, it chooses a pod only for a new connection.
#[derive(Clone, Default)]
struct Endpoints(Arc<Mutex<Vec<SocketAddr>>>);

impl Resolve for Endpoints {
    fn resolve(&self, _: Name) -> Resolving {
        let pods = self.0.lock().unwrap();
        let pod: Addrs = Box::new([pods[rand::random_range(..pods.len())]].into_iter());
        Box::pin(std::future::ready(Ok(pod)))
    }
}

struct Pod {
    /// A process that stands in for the app, and passes requests on to the rig's.
    app: Gateway,
    sidecar: Gateway,
}

impl Pod {
    fn start(rig: &Rig) -> Self {
        let open = "routes = [{ path = '/**', public = true }]";
        let listeners = "listen = '127.0.0.1:0', admin_listen = '127.0.0.1:0', access_log = false";
        rig.write(
            "app.toml",
            format!(
                "server = {{ {listeners} }}\nupstreams.app.url = 'http://{}'\n{open}",
                rig.app.address
            ),
        );
        let app = Gateway::start(rig.command("serve -c app.toml")).ready();
        let settings = "server = { h2c = true, access_log = false }";
        let file = format!("{}.toml", app.address.port());
        rig.write(&file, rig.config(&format!("{settings}\nupstreams.app.url = '{}'", app.url())));
        Self { sidecar: Gateway::start(rig.command(&format!("serve -c {file}"))).ready(), app }
    }

    /// Both preStop hooks start at once. A sidecar gets its SIGTERM when the app has gone.
    fn delete(mut self, rig: &Rig, endpoints: &Endpoints, has_hook: bool) {
        if has_hook {
            drain(rig, &self.sidecar);
        }
        sleep(ENDPOINT_LAG);
        endpoints.0.lock().unwrap().retain(|pod| *pod != self.sidecar.address);
        sleep(APP_SLEEP - ENDPOINT_LAG);
        self.app.process.signal(Signal::SIGTERM);
        self.app.process.exit_code();
        sleep(Duration::from_millis(200));
        assert_eq!(self.sidecar.process.stop(), Some(0));
    }
}

/// Returns how many POSTs failed, over HTTP/1.1 and over HTTP/2.
fn failures_in_rollouts(rollouts: usize, has_hook: bool) -> [usize; 2] {
    let rig = Rig::sqlite("");
    let (token, mut pod, endpoints) =
        (rig.board_token("b1"), Pod::start(&rig), Endpoints::default());
    endpoints.0.lock().unwrap().push(pod.sidecar.address);
    let (is_done, passed) = (Arc::new(AtomicBool::new(false)), Arc::new(AtomicUsize::new(0)));
    let load = |is_http2: bool, pause: u64| {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .dns_resolver(endpoints.clone());
        let client = if is_http2 { client.http2_prior_knowledge() } else { client };
        let (token, is_done, passed) =
            (token.secret.clone(), Arc::clone(&is_done), Arc::clone(&passed));
        RUNTIME.spawn(async move {
            let (client, mut failed) = (client.build().unwrap(), 0);
            while !is_done.load(SeqCst) {
                let post =
                    client.post("http://service/boards/b1").bearer_auth(&token).body("a write");
                match async { post.send().await?.error_for_status()?.bytes().await }.await {
                    Ok(_) => _ = passed.fetch_add(1, SeqCst),
                    Err(_) => failed += 1,
                }
                tokio::time::sleep(Duration::from_millis(pause)).await;
            }
            failed
        })
    };
    let clients = [false, true].map(|is_http2| [5, 20, 50, 700].map(|pause| load(is_http2, pause)));
    for _ in 0..rollouts {
        let new = Pod::start(&rig);
        endpoints.0.lock().unwrap().push(new.sidecar.address);
        std::mem::replace(&mut pod, new).delete(&rig, &endpoints, has_hook);
    }
    is_done.store(true, SeqCst);
    let failed =
        clients.map(|tasks| tasks.into_iter().map(|task| RUNTIME.block_on(task).unwrap()).sum());
    // No write was sent twice either.
    assert!(rig.app.hits() > 0 && (!has_hook || rig.app.hits() == passed.load(SeqCst)));
    failed
}

#[test]
fn five_rollouts_under_load_lose_no_request() {
    assert_eq!(failures_in_rollouts(5, true), [0, 0]);
}

#[test]
fn the_same_rollout_without_the_hook_loses_some() {
    assert!(failures_in_rollouts(1, false).iter().all(|failed| *failed > 0));
}
