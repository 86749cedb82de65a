//! The relay against a direct connection: a scripted client and app must each get the same bytes
//! either way, or a failure that they can see.
//!
//! `RELAY_CASES` sets the number of cases, and `RELAY_SEED` the first one's seed.

pub mod ends;
mod script;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ends::{Protocol, Reader, Writer};
use futures_util::{StreamExt, stream};
use script::{Case, Ending, Script, Seen};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

use crate::rig::{RUNTIME, Rig};

/// What the app is to do with a request that is about to come.
struct Expected {
    script: Script,
    arrived: oneshot::Sender<()>,
    report: oneshot::Sender<Seen>,
}

/// By target.
#[derive(Clone, Default)]
struct Apps(Arc<Mutex<HashMap<String, Expected>>>);

impl Apps {
    async fn listen(&self, protocol: Protocol) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, apps) = (listener.local_addr().unwrap(), self.clone());
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                tokio::spawn(apps.clone().serve(protocol, socket));
            }
        });
        address
    }

    fn length_for(&self, target: &str) -> Option<usize> {
        self.0.lock().unwrap()[target].script.stated_length()
    }

    async fn serve(self, protocol: Protocol, socket: TcpStream) {
        if protocol != Protocol::Http2 {
            let accepted = ends::accept(socket, |target| self.length_for(target)).await;
            let (target, writer, reader) = accepted.unwrap();
            return self.play(target, writer, reader).await;
        }
        let mut options = h2::server::Builder::new();
        // One case that does not read must not stall the others on its connection.
        let handshake = options.initial_connection_window_size(1 << 30).handshake(socket);
        let Ok(mut connection) = handshake.await else { return };
        while let Some(Ok((request, respond))) = connection.accept().await {
            let target = request.uri().path().to_owned();
            let writer = Writer::Http2Unanswered(respond, self.length_for(&target));
            tokio::spawn(self.clone().play(target, writer, Reader::Http2(request.into_body())));
        }
    }

    async fn play(self, target: String, writer: Writer, reader: Reader) {
        let Expected { script, arrived, report } = self.0.lock().unwrap().remove(&target).unwrap();
        let _ = arrived.send(());
        let _ = report.send(script.play(writer, reader, async {}).await);
    }

    /// Gives what the client saw, and what the app saw.
    async fn run(&self, case: &Case, over: Protocol, to: SocketAddr, target: &str) -> [Seen; 2] {
        let ((arrived, arrival), (report, reported)) = (oneshot::channel(), oneshot::channel());
        let expected = Expected { script: case.app.clone(), arrived, report };
        self.0.lock().unwrap().insert(target.into(), expected);
        let both = async {
            let (writer, reader) = ends::open(over, to, target, case.client.stated_length()).await;
            [case.client.play(writer, reader, arrival).await, reported.await.unwrap()]
        };
        let both = tokio::time::timeout(Duration::from_secs(40), both).await;
        both.unwrap_or_else(|_| panic!("{target} is stuck: {case:?}"))
    }
}

fn check(case: &Case, seen: &[Seen; 2], may_fail: bool, target: &str) {
    for (seen, sender, side) in [(&seen[0], &case.app, "client"), (&seen[1], &case.client, "app")] {
        let (got, sent) = (seen.bytes.len(), sender.body());
        let sound = match seen.failure {
            Some(_) => may_fail && sent.starts_with(&seen.bytes),
            None => sent == seen.bytes && sender.ending != Ending::Reset,
        };
        let (failure, sent) = (&seen.failure, sent.len());
        assert!(sound, "{target}: the {side} got {got} of {sent} bytes, and {failure:?}: {case:?}");
    }
}

#[test]
fn each_side_gets_what_it_would_get_directly_or_sees_a_failure() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (first, cases): (u64, u64) = (setting("RELAY_SEED", 0), setting("RELAY_CASES", 200));
    let apps = Apps::default();
    let [http1, http2] =
        [Protocol::Http1, Protocol::Http2].map(|p| RUNTIME.block_on(apps.listen(p)));
    let rig = Rig::sqlite("");
    rig.write(
        "tollgate.toml",
        format!(
            r#"server = {{ listen = "127.0.0.1:0", admin_listen = "127.0.0.1:0", h2c = true }}
               upstreams.one.url = "http://{http1}"
               upstreams.two = {{ url = "http://{http2}", http2 = true }}
               routes = [{{ path = "/one/**", public = true, upstream = "one" }}, {{ path = "/two/**", public = true, upstream = "two" }}]"#
        ),
    );
    let gateway = rig.serve();
    let compare = async |seed: u64| {
        let case = Case::new(seed);
        let (route, app) =
            if case.app.protocol == Protocol::Http2 { ("two", http2) } else { ("one", http1) };
        let resets = [&case.client, &case.app].iter().any(|side| side.ending == Ending::Reset);
        let target = format!("/{route}/direct/seed-{seed}");
        check(&case, &apps.run(&case, case.app.protocol, app, &target).await, resets, &target);
        // As the manual says, a half-closed HTTP/1 client is taken for one that left.
        let leaves =
            (case.client.protocol, case.client.ending) == (Protocol::Http1, Ending::HalfClose);
        let target = format!("/{route}/relayed/seed-{seed}");
        let seen = apps.run(&case, case.client.protocol, gateway.address, &target).await;
        check(&case, &seen, resets || leaves, &target);
    };
    RUNTIME.block_on(stream::iter(first..first + cases).for_each_concurrent(16, compare));
}
