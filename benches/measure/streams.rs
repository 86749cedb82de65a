//! What large bodies and idle WebSockets cost in memory.

use std::io::Write;
use std::net::SocketAddr;

use crate::load::{memory, pin, timed};
use crate::peers;
use crate::rig::{Connection, Engine, Request, Rig};
use crate::workload::PATH;

const MEBIBYTES: usize = 2048;
const SOCKETS: usize = 5000;

pub fn run() {
    let rig = Rig::with(Engine::Sqlite, "server = { threads = 1, access_log = false }");
    let (gateway, token) = (rig.serve(), rig.board_token("b1"));
    let (id, request) = (gateway.process.id(), |method: &str| {
        gateway.request(&format!("{method} {PATH}")).bearer(&token)
    });
    pin(id, "0");
    request("PUT").body("warm").send().is(200);
    let before = memory(id, "VmRSS");
    let up = timed(|| {
        let (mut upload, block) = (
            request("PUT").header("Content-Length", &(MEBIBYTES << 20).to_string()).open(),
            vec![b'x'; 1 << 20],
        );
        (0..MEBIBYTES).for_each(|_| upload.0.get_mut().write_all(&block).unwrap());
        assert_eq!(upload.reply().unwrap().json()["length"], MEBIBYTES << 20);
    });
    let down = timed(|| {
        let mut download = request("GET").header("X-App", &format!("mebibytes {MEBIBYTES}")).open();
        download.head().unwrap().is(200);
        let sizes = std::iter::repeat_with(|| download.chunk().unwrap().len());
        assert_eq!(sizes.take_while(|size| *size > 0).sum::<usize>(), MEBIBYTES << 20);
    });
    let grown = memory(id, "VmHWM") - before;
    println!(
        "2 GiB up in {:.1} s and down in {:.1} s: the peak of resident memory is {grown:.1} MB higher",
        up / 1000.0,
        down / 1000.0
    );

    let bare = peers::bare(rig.app.address);
    for (name, address, id) in
        [("Bare Pingora", bare.address, bare.process.id()), ("Tollgate", gateway.address, id)]
    {
        drop(websocket(address, &token));
        let before = memory(id, "VmRSS");
        let sockets: Vec<_> = (0..SOCKETS).map(|_| websocket(address, &token)).collect();
        std::thread::sleep(std::time::Duration::from_secs(2));
        println!(
            "{name}: {:.0} KB for each of {} idle WebSockets",
            (memory(id, "VmRSS") - before) * 1000.0 / SOCKETS as f64,
            sockets.len()
        );
    }
}

/// Opens one, and has one message echoed.
fn websocket(address: SocketAddr, token: &str) -> Connection {
    let headers = [
        ("Connection", "Upgrade"),
        ("Upgrade", "websocket"),
        ("Sec-WebSocket-Version", "13"),
        ("Sec-WebSocket-Key", "AAAAAAAAAAAAAAAAAAAAAA=="),
    ];
    let request = Request::new(address, &format!("GET {PATH}")).bearer(token);
    let mut socket =
        headers.iter().fold(request, |request, (name, value)| request.header(name, value)).open();
    socket.head().unwrap().is(101);
    socket.write(b"\x82\x82\0\0\0\0x\n");
    assert!(socket.line().unwrap().ends_with('x'));
    socket
}
