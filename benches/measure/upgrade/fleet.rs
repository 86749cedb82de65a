//! Two gateways of either release on one store, with a load that checks every answer.

use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::{Mutex, RwLock};

use crate::rig::{Gateway, Ran, Rig, Token, binary, project};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Release {
    Previous,
    Current,
}

impl Release {
    /// The current release has a file of its own, for the keys that the previous one would refuse.
    pub fn command(self, rig: &Rig, words: &str) -> Command {
        match self {
            Self::Previous => {
                rig.command_of(&project("target/previous/target/debug/tollgate"), words)
            }
            Self::Current => rig.command_of(&binary(), &format!("-c current.toml {words}")),
        }
    }

    #[track_caller]
    pub fn run(self, rig: &Rig, words: &str) -> String {
        Ran::of(&mut self.command(rig, words), b"").ok()
    }

    #[track_caller]
    pub fn mint(self, rig: &Rig, flags: &str) -> Token {
        let created =
            self.run(rig, &format!("token create --json --name test --preset read_only {flags}"));
        Token::of(&serde_json::from_str(&created).unwrap())
    }

    fn serve(self, rig: &Rig) -> Gateway {
        Gateway::start(self.command(rig, "serve")).ready()
    }
}

pub struct Fleet<'a> {
    pub rig: &'a Rig,
    pub gateways: [RwLock<Gateway>; 2],
    /// `Authorization` values, each with the status that it must get from every gateway.
    expected: Mutex<Vec<(String, u16)>>,
    pub requests: AtomicUsize,
    pub is_done: AtomicBool,
}

impl<'a> Fleet<'a> {
    pub fn start(rig: &'a Rig, release: Release) -> Self {
        let gateways = [(); 2].map(|()| release.serve(rig).into());
        Self {
            rig,
            gateways,
            expected: Mutex::default(),
            requests: 0.into(),
            is_done: false.into(),
        }
    }

    /// As a rolling update does: the new gateway is ready before the other is stopped.
    pub fn replace(&self, index: usize, release: Release) {
        let next = release.serve(self.rig);
        let mut replaced = std::mem::replace(&mut *self.gateways[index].write(), next);
        assert_eq!(replaced.process.stop(), Some(0));
        assert!(!replaced.process.log().contains("ERROR"), "{}", replaced.process.log());
        self.expected
            .lock()
            .clone()
            .iter()
            .for_each(|(value, status)| self.check(index, value, *status));
    }

    #[track_caller]
    pub fn check(&self, index: usize, authorization: &str, status: u16) {
        let gateway = self.gateways[index].read();
        let request = gateway.request("GET /boards/b1").header("Host", "gate.example");
        request.header("Authorization", authorization).send().is(status);
        self.requests.fetch_add(1, Relaxed);
    }

    /// Checks it on both gateways now, and from now on under the load.
    #[track_caller]
    pub fn expect(&self, authorization: &str, status: u16) {
        (0..2).for_each(|index| self.check(index, authorization, status));
        self.expected.lock().push((authorization.into(), status));
    }

    pub fn load(&self) {
        while !self.is_done.load(Relaxed) {
            let expected = self.expected.lock().clone();
            for (authorization, status) in &expected {
                self.check(rand::random_range(0..2), authorization, *status);
            }
        }
    }
}
