//! Webhooks.

use std::collections::BTreeSet;
use std::io::Read;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::real_apps::{passes, peer};
use crate::rig::{
    Engine, OpenTransaction, Reply, Rig, TlsFront, does_not_load, eventually, scripted_app,
};

const OLD_SECRET: &str = "whsec_b2xkIGtleSB0aGF0IG9ubHkgdGhlIHRlc3RzIGtub3c=";
const NEW_SECRET: &str = "whsec_bmV3IGtleSB0aGF0IG9ubHkgdGhlIHRlc3RzIGtub3c=";
/// As a status, it has the receiver hang.
const SILENCE: u16 = 0;

on_both_engines!(
    every_event_arrives_whatever_was_down_meanwhile,
    expiries_and_spent_quotas_are_told_once
);

pub struct Receiver {
    url: String,
    status: Arc<AtomicU16>,
    /// Each request, with the status that it got.
    seen: Arc<Mutex<Vec<Reply>>>,
}

impl Receiver {
    pub fn answering(status: u16) -> Self {
        let (status, seen) =
            (Arc::new(AtomicU16::new(status)), Arc::<Mutex<Vec<Reply>>>::default());
        let (order, log) = (Arc::clone(&status), Arc::clone(&seen));
        let overlay = scripted_app(move |mut connection| {
            let Ok(request) = connection.reply() else { return };
            let status = order.load(SeqCst);
            log.lock().unwrap().push(Reply { status, ..request });
            match status {
                SILENCE => drop(connection.0.read(&mut [0])),
                _ => connection.write(format!("HTTP/1.1 {status} X\r\nLocation: /b\r\nContent-Length: 0\r\nConnection: close\r\n\r\n").as_bytes()),
            }
        });
        Self { url: overlay.split('"').nth(1).unwrap().into(), status, seen }
    }

    pub fn table(&self, more: &str) -> String {
        format!(
            "[webhooks.security]\nurl = '{}/key'\nsecret = ['{OLD_SECRET}', '{NEW_SECRET}']\n{more}",
            self.url
        )
    }

    fn tries(&self) -> usize {
        self.seen.lock().unwrap().len()
    }

    pub fn taken(&self, kind: &str) -> Vec<Value> {
        let seen = self.seen.lock().unwrap();
        let events = seen.iter().filter(|it| it.status == 200).map(Reply::json);
        events.filter(|it| it["type"] == kind).map(|mut it| it["data"].take()).collect()
    }
}

fn is_drained(rig: &Rig) -> bool {
    rig.sql("SELECT event_id FROM tollgate_webhook_queue UNION SELECT id FROM tollgate_notices WHERE queued = 0").is_empty()
}

#[test]
#[ignore = "needs python"]
fn the_standard_library_verifies_a_delivery_with_either_secret() {
    let receiver = Receiver::answering(200);
    let rig = Rig::sqlite(&receiver.table("events = 'token.*'"));
    rig.board_token("b2");
    let gateway = rig.serve();
    gateway.put("/v1/users/new", json!({}));
    let name = "\"é\" <b>\n";
    let minted = gateway
        .operator("POST /v1/tokens")
        .json(&json!({ "kind": "bat", "boardId": "b1", "name": name }))
        .send()
        .json();
    eventually("it arrives", || receiver.tries() > 0 && is_drained(&rig));
    assert_eq!((receiver.tries(), &receiver.taken("token.created")[0]["name"]), (1, &json!(name)));
    let delivery = receiver.seen.lock().unwrap().remove(0);
    assert!(!delivery.text().contains(minted["token"].as_str().unwrap()));
    let headers = Value::from_iter(delivery.headers.clone()).to_string();
    passes(&mut peer("verify_webhook.py", &[&headers, &delivery.text(), OLD_SECRET, NEW_SECRET]));
}

fn every_event_arrives_whatever_was_down_meanwhile(engine: Engine) {
    let receiver = Receiver::answering(SILENCE);
    let rig = Rig::with(engine, &format!("store.lease = '1s'\n{}", receiver.table("")));
    let killed = rig.serve();
    let mut ids = BTreeSet::from([rig.board_token("b1").id]);
    eventually("a delivery hangs", || receiver.tries() > 0);
    let token = rig.board_token("b1");
    killed.delete(&format!("/v1/tokens/{}", token.id));
    killed.call("GET /boards/b1", &token).is(401);
    killed.process.signal(Signal::SIGKILL);
    ids.extend([token.id, rig.board_token("b1").id]);

    receiver.status.store(307, SeqCst);
    let gateways = [rig.serve(), rig.serve()];
    eventually("it is seen to be behind", || {
        receiver.tries() > 4 && gateways[0].metric("tollgate_webhook_lag_seconds") > 0.0
    });
    receiver.status.store(200, SeqCst);
    eventually("all have arrived", || is_drained(&rig));
    let created = receiver.taken("token.created");
    assert_eq!(
        BTreeSet::from_iter(created.iter().map(|it| it["tokenId"].as_str().unwrap().to_owned())),
        ids
    );
    assert_eq!((created.len(), receiver.taken("token.revoked").len()), (3, 1));
    let tries = receiver.seen.lock().unwrap();
    let distinct = BTreeSet::from_iter(tries.iter().map(|it| it.header("webhook-id")));
    assert_eq!(distinct.len(), 4, "a retry has its event's id");
    assert!(!gateways.iter().any(|it| it.process.log().contains("/key")));
}

fn expiries_and_spent_quotas_are_told_once(engine: Engine) {
    let receiver = Receiver::answering(200);
    let rig = Rig::with(engine, &receiver.table("events = ['token.expiring', 'quota.*']"));
    let [soon, rotated] =
        [(); 2].map(|()| rig.mint("--kind bat --board b1 --expires 8d --quota 1/total"));
    rig.run(&format!("token rotate {} --overlap 1h", rotated.id)).ok();
    rig.sql(&format!(
        "UPDATE tollgate_tokens SET expires_at = expires_at - 172800000 WHERE id = '{}'",
        soon.id
    ));
    let gateways = [rig.serve(), rig.serve()];
    let statuses =
        [0, 0, 1, 0, 1].map(|index| gateways[index].call("GET /boards/b1", &soon).status);
    assert_eq!(statuses, [200, 429, 429, 429, 429]);
    eventually("both are told", || receiver.tries() >= 2 && is_drained(&rig));
    assert_eq!(receiver.taken("token.expiring")[0]["id"], soon.id);
    assert_eq!(
        receiver.taken("quota.exhausted"),
        [
            json!({ "of": "token", "limit": 1, "period": "total", "resetsAt": null, "tokenId": soon.id, "ownerType": "board", "ownerId": "b1" })
        ]
    );
    assert_eq!(rig.sql("SELECT id FROM tollgate_notices").len(), 2);
}

#[test]
#[ignore = "needs postgres"]
fn an_event_that_another_release_commits_late_arrives_too() {
    let receiver = Receiver::answering(200);
    let rig = Rig::with(Engine::Postgres, &receiver.table(""));
    let gateway = rig.serve();
    let late = OpenTransaction::with(
        &rig.store_url,
        "INSERT INTO tollgate_events (id, at, action, source, actor, details)
         SELECT '0', at, 'user.signed_in', 'link', actor, '{}' FROM tollgate_events LIMIT 1",
    );
    gateway.put("/v1/users/new", json!({}));
    eventually("the later one arrives", || !receiver.taken("user.created").is_empty());
    late.commit();
    eventually("the earlier one arrives", || !receiver.taken("user.signed_in").is_empty());
}

#[test]
fn an_event_is_not_pruned_before_a_receiver_under_a_private_authority_has_it() {
    let receiver = Receiver::answering(500);
    let front = TlsFront::to(&receiver.url);
    let table = receiver.table(&format!("ca_file = {:?}", front.ca_file));
    let table = table.replace(&receiver.url, &format!("https://{}/public", front.gateway.address));
    let rig = Rig::sqlite(&format!("store.keep_events = '1h'\n{table}"));
    let mut gateway = rig.serve();
    gateway.put("/v1/users/new", json!({}));
    gateway.process.stop();
    rig.sql("UPDATE tollgate_events SET at = 1");
    let _gateway = rig.serve();
    eventually("the others are pruned", || rig.sql("SELECT id FROM tollgate_events").len() == 1);
    receiver.status.store(200, SeqCst);
    eventually("it arrives", || !receiver.taken("user.created").is_empty());
}

#[test]
fn an_old_event_is_given_up_and_410_switches_a_url_off() {
    let receiver = Receiver::answering(500);
    let rig = Rig::sqlite(&receiver.table(""));
    let mut gateway = rig.serve();
    rig.board_token("b1");
    rig.sql("UPDATE tollgate_webhook_queue SET at = 1");
    gateway.logs("gave up an event after three days");
    receiver.status.store(410, SeqCst);
    rig.board_token("b1");
    eventually("it is off", || gateway.metric("tollgate_webhook_gone") == 1.0);
    rig.board_token("b1");
    assert!(is_drained(&rig));

    let next = Receiver::answering(200);
    rig.configure(&next.table(""));
    gateway.reload();
    eventually("another URL is on", || {
        rig.sql("SELECT name FROM tollgate_webhooks WHERE gone IS NULL").len() == 1
    });
    rig.board_token("b1");
    eventually("it gets events", || next.tries() == 1);
}

#[test]
fn a_webhook_that_could_not_work_does_not_load() {
    for (keys, message) in [
        (format!("url = 'ftp://a', secret = '{NEW_SECRET}'"), "http or https"),
        ("url = 'http://a', secret = 'hunter2'".into(), "whsec_"),
        ("url = 'http://a', secret = []".into(), "empty list"),
        (
            format!("url = 'http://a', secret = '{NEW_SECRET}', events = 'token.revokd'"),
            "token.revoked",
        ),
    ] {
        does_not_load(&format!("webhooks.a = {{ {keys} }}"), message);
    }
}
