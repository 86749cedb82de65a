//! A Pingora proxy with Tollgate inside it. See docs/pingora.md.

use std::net::SocketAddr;

use pingora::apps::HttpServerOptions;
use pingora::prelude::{HttpPeer, ProxyHttp, ResponseHeader, Result, Server, Session};
use pingora::server::{RunArgs, configuration::ServerConf};
use pingora::services::listening::Service;
use tollgate::pingora::Tollgate;

// Optional. It is the allocator of `tollgate serve`, with which `make bench` compares this.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Proxy(SocketAddr);

#[async_trait::async_trait]
impl ProxyHttp for Proxy {
    type CTX = ();

    fn new_ctx(&self) {}

    async fn request_filter(&self, session: &mut Session, _: &mut ()) -> Result<bool> {
        tollgate::pingora::request_filter(session).await
    }

    async fn upstream_peer(&self, _: &mut Session, _: &mut ()) -> Result<Box<HttpPeer>> {
        Ok(HttpPeer::new(self.0, false, String::new()).into())
    }

    async fn response_filter(
        &self,
        _: &mut Session,
        head: &mut ResponseHeader,
        _: &mut (),
    ) -> Result<()> {
        tollgate::pingora::response_filter(head)
    }
}

fn main() -> std::result::Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let [_, config_file, listen, app] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: own_proxy CONFIG_FILE LISTEN_ADDRESS APP_ADDRESS".into());
    };
    let tollgate = Tollgate::start(config_file)?;
    let settings = ServerConf { grace_period_seconds: Some(2), ..ServerConf::default() };
    let mut server = Server::new_with_opt_and_conf(None, settings);
    let mut proxy = pingora::proxy::http_proxy(&server.configuration, Proxy(app.parse()?));
    proxy.server_options.get_or_insert_with(HttpServerOptions::default).h2c = true;
    let mut service = Service::new("proxy".into(), tollgate.protect(proxy));
    service.add_tcp(listen);
    server.add_service(service);
    // Unlike `run_forever` this returns, so `tollgate` is dropped and writes its last usage.
    server.run(RunArgs::default());
    Ok(())
}
