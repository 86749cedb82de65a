//! How `tollgate drain` reaches a gateway.
//!
//! It is a Unix socket, and not a path of the admin listener, where a loopback peer could also be a
//! service mesh, a forwarded port or an app that was tricked into a request. On Linux its name is
//! abstract: it needs no writable folder, and is seen only in the pod's own network namespace.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

const DONE: u8 = b'y';

/// The admin listener's address tells two gateways of one machine apart.
fn name(admin: SocketAddr) -> PathBuf {
    let name = format!("tollgate-drain-{}-{}", admin.ip(), admin.port());
    if cfg!(target_os = "linux") {
        format!("\0{name}").into()
    } else {
        std::env::temp_dir().join(name)
    }
}

/// Calls `drain` whenever the gateway's own user or root asks.
pub(super) fn listen(admin: SocketAddr, drain: impl Fn()) -> impl Future<Output = Infallible> {
    // We hold that address, so any such file was left by a gateway that has gone.
    let _ = std::fs::remove_file(name(admin));
    let listener = UnixListener::bind(name(admin));
    async move {
        let Err(error) = async { serve(listener?, drain).await }.await;
        tracing::warn!(%error, "`tollgate drain` cannot reach this gateway");
        std::future::pending().await
    }
}

async fn serve(listener: UnixListener, drain: impl Fn()) -> io::Result<Infallible> {
    let own_user = UnixStream::pair()?.0.peer_cred()?.uid();
    loop {
        let Ok((mut asker, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(200)).await;
            continue;
        };
        if asker.peer_cred().is_ok_and(|it| [0, own_user].contains(&it.uid())) {
            drain();
            let _ = asker.write_u8(DONE).await;
        }
    }
}

/// Returns once the gateway with this admin listener has begun to drain.
pub async fn ask_to_drain(admin: SocketAddr) -> Result<(), String> {
    for ip in [admin.ip(), Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()] {
        let Ok(mut gateway) = UnixStream::connect(name((ip, admin.port()).into())).await else {
            continue;
        };
        return match tokio::time::timeout(Duration::from_secs(5), gateway.read_u8()).await {
            Ok(Ok(DONE)) => Ok(()),
            Ok(_) => Err("the gateway refused; run this as its own user, or as root".into()),
            Err(_) => Err("the gateway does not answer".into()),
        };
    }
    Err(format!("no gateway here has its admin listener at {admin}; run this beside the gateway"))
}
