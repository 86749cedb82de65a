//! The command line. Results go to stdout and all else to stderr. It exits with 0 on success, 1 on
//! a refusal or failure, and 2 on wrong usage.

mod apply;
mod check;
mod context;
mod demo;
mod explain;
mod gateway;
mod grant;
mod health;
mod init;
mod migrate;
mod output;
mod recipe;
mod sample_app;
mod sync;
mod token;

use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use context::{Context, Result, login_link};
use output::Output;
use serde_json::json;

use crate::config::admin_key;
use crate::directory::UserId;
use crate::observe::{flush_log, start_logging};
use crate::redact::redact;
use crate::room::LIMITS;
use crate::server::Listeners;

/// A reverse-proxy auth gateway: scoped, revocable API tokens for an app that you do not change.
#[derive(Parser)]
#[command(name = "tollgate", version)]
struct Arguments {
    /// The configuration file
    #[arg(short, long, global = true, value_name = "FILE", default_value = "tollgate.toml")]
    #[arg(env = "TOLLGATE_CONFIG", hide_env_values = true)]
    config: PathBuf,
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a sample app behind a gateway, and print things to try
    Demo,
    /// Write a first configuration
    Init(init::Arguments),
    /// Validate the configuration and print its routes
    Check,
    /// Run the gateway
    Serve,
    /// Print the configuration of the proxy that [forward_auth] names
    Recipe(recipe::Arguments),
    /// Make the store current, and optionally set up a role that can only serve
    Migrate(migrate::Arguments),
    /// List the running gateways
    #[command(subcommand)]
    Gateway(gateway::Command),
    /// Load users, organizations and boards from a TOML or JSON file
    Apply(apply::Arguments),
    /// Read the directory from the app's database once, as [sync] says
    Sync(sync::Arguments),
    /// Create, list, revoke and rotate tokens
    #[command(subcommand)]
    Token(token::Command),
    /// List and revoke the OAuth grants that people have made
    #[command(subcommand)]
    Grant(grant::Command),
    /// List what was done to tokens, newest first
    Audit(token::AuditArguments),
    /// Show each check that a request would meet, and the verdict
    Explain(explain::Arguments),
    /// Print a single-use link that signs a user in to the console
    LoginLink {
        /// The user's id
        #[arg(long, value_name = "ID")]
        user: UserId,
    },
    /// Ask a running gateway whether it is well, as a container's health check does
    Health(health::Arguments),
    /// Have the gateway beside this command send its clients away, as a preStop hook does
    Drain(health::WhichGateway),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    fit_allocator_to_limit();
    let arguments = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        // clap repeats what was typed, which could be a token.
        Err(error) if error.use_stderr() && redact(&error.to_string()) != error.to_string() => {
            output::tell(redact(&error.to_string()));
            return ExitCode::from(2);
        }
        Err(error) => error.exit(),
    };
    // One provider, Pingora's, for every TLS connection of the process.
    pingora::tls::install_default_crypto_provider();
    let context = Context {
        config_file: arguments.config,
        output: Output { json: arguments.json },
        opened: Default::default(),
    };
    let outcome = run_to_end(&context, arguments.command);
    flush_log();
    outcome.unwrap_or_else(|error| match error.downcast::<clap::Error>() {
        Ok(usage) => usage.exit(),
        // Whoever was reading, `head` perhaps, has what they wanted.
        Err(error)
            if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::FAILURE
        }
        Err(error) => {
            output::tell(format_args!("error: {error}"));
            ExitCode::FAILURE
        }
    })
}

/// Under a low `RLIMIT_DATA`, mimalloc tries for a gibibyte before each page that it maps, and each
/// failure keeps 64 KiB of the limit for good. It reads its settings only when a process starts.
/// Each thread's whole stack counts too, and Rust's default is 2 MiB.
fn fit_allocator_to_limit() {
    const RESERVE: &str = "MIMALLOC_ARENA_RESERVE";
    const STACK: &str = "RUST_MIN_STACK";
    if LIMITS.counts_unwritten
        && LIMITS.memory < 2 << 30
        && std::env::var_os(RESERVE).is_none()
        && let Ok(program) = std::env::current_exe()
    {
        // It returns only if it failed, and then this process goes on as it is.
        let _ = std::process::Command::new(program)
            .args(std::env::args_os().skip(1))
            .env(RESERVE, "0")
            .env(STACK, std::env::var_os(STACK).unwrap_or_else(|| (1 << 20).to_string().into()))
            .exec();
    }
}

fn run_to_end(context: &Context, command: Command) -> Result {
    crate::server::with_control_runtime(|runtime| {
        let outcome = runtime.block_on(dispatch(context, command));
        context.opened.get().inspect(|store| runtime.block_on(store.close()));
        outcome
    })?
}

async fn dispatch(context: &Context, command: Command) -> Result {
    match command {
        Command::Demo => demo::run(context).await?,
        Command::Init(arguments) => init::run(context, &arguments)?,
        Command::Check => check::run(context)?,
        Command::Serve => serve(context).await?,
        Command::Recipe(arguments) => recipe::run(context, arguments)?,
        Command::Migrate(arguments) => migrate::run(context, arguments).await?,
        Command::Gateway(command) => gateway::run(context, command).await?,
        Command::Apply(arguments) => apply::run(context, arguments).await?,
        Command::Sync(arguments) => return sync::run(context, arguments).await,
        Command::Grant(command) => grant::run(context, command).await?,
        Command::Token(command) => token::run(context, command).await?,
        Command::Audit(arguments) => token::audit(context, arguments).await?,
        Command::Explain(arguments) => return explain::run(context, arguments).await,
        Command::LoginLink { user } => {
            let link = login_link(&context.manager().await?, &user).await?;
            context.output.either(&json!({ "url": link }), || link.clone())?;
        }
        Command::Health(arguments) => health::run(context, arguments).await?,
        Command::Drain(gateway) => health::drain(context, gateway).await?,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "tollgate", &mut script);
            Output::print(String::from_utf8_lossy(&script))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

async fn serve(context: &Context) -> Result<()> {
    let (config, admin_key) = (context.config()?, admin_key()?);
    let listeners = Listeners::claim(&config)?;
    let manager = context.connect(config.bound_to(listeners.addresses()?)).await?;
    start_logging(tracing::Level::INFO);
    manager.config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    #[cfg(feature = "traces")]
    let traces = crate::observe::TraceExport::start();
    let served = listeners.serve(manager, admin_key, context.config_file.clone()).await;
    #[cfg(feature = "traces")]
    if let Some(traces) = traces {
        traces.stop().await;
    }
    served
}
