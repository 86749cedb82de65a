//! What it costs to answer a proxy's question, beside proxying the same request.

use std::net::SocketAddr;

use crate::compare::TOKENS;
use crate::load::Target;
use crate::rig::free_port;
use crate::rounds::Rounds;
use crate::stage::Stage;

pub fn run() {
    let stage = Stage::on_postgres();
    let tokens = stage.mint("bat", "b1", TOKENS);
    // Envoy's question is the request itself, so both get the very same bytes.
    let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let asked =
        stage.gateway(&format!("forward_auth = {{ listen = '{address}', proxy = 'envoy' }}"));
    let check = Target::new("A forward-auth check", address, asked.process.id(), &tokens);
    let targets = [stage.target("A proxied request", "", &tokens), check];
    targets.iter().for_each(|target| _ = target.warm());
    println!("At once:");
    Rounds::at_once(&targets).print(&targets);
    println!("\nIn turn:");
    Rounds::in_turn(&targets, 1).print(&targets);
}
