//! `tollgate explain`: puts a made-up request through the gate that serves real ones.

use std::io::{IsTerminal, Read};
use std::net::IpAddr;
use std::process::ExitCode;
use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use serde_json::json;

use super::output::{printable, table};
use super::{Context, Result};
use crate::access::{Check, Denial, Exposure, admit};
use crate::api::Problem;
use crate::directory::RecordId;
use crate::gate::{Destination, Findings, Gate, McpMessage, Occasion, Own, Reading};
use crate::manage::Manager;
use crate::redact::redact;
use crate::store::Lookup;

#[derive(clap::Args)]
#[command(
    after_help = "The token is read from TOLLGATE_TOKEN, or else from stdin. No rate limit is spent."
)]
pub struct Arguments {
    /// Such as GET
    method: String,
    /// Such as /api/v1/boards/b1
    path: String,
    /// Use the stored token with this id, in place of a secret
    #[arg(long, value_name = "ID")]
    token_id: Option<RecordId>,
    /// The client's address
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    from: IpAddr,
    /// The Host header
    #[arg(long, default_value = "localhost")]
    host: String,
    /// The message, on a route that speaks MCP
    #[arg(long, value_name = "JSON")]
    body: Option<String>,
}

const CHECKS: [(Check, &str); 9] = [
    (Check::Target, "target is unambiguous"),
    (Check::Credential, "credential is present"),
    (Check::Validity, "credential is valid"),
    (Check::Address, "address is allowed"),
    (Check::Account, "account is active"),
    (Check::RateLimit, "within the rate limit"),
    (Check::Reach, "route is within reach"),
    (Check::Scopes, "scopes are held"),
    (Check::Billing, "billing allows it"),
];

/// What is worth saying about each check, and the last one that applies.
struct Trace {
    notes: Vec<(Check, String)>,
    last: Check,
}

pub async fn run(context: &Context, arguments: Arguments) -> Result {
    let manager = context.manager().await?;
    let mut trace = Trace { notes: Vec::new(), last: Check::Billing };
    let denial = judge(&manager, &arguments, &mut trace).await?.err();
    let failed = denial.as_ref().map(Denial::check);
    let steps = CHECKS.map(|(check, name)| {
        let note =
            trace.notes.iter().find(|(about, _)| *about == check).map(|(_, note)| note.clone());
        let (result, detail) = match &denial {
            Some(denial) if failed == Some(check) => ("FAILED", Some(denial.to_string())),
            _ if check > failed.unwrap_or(trace.last) => ("skipped", None),
            _ if check == Check::RateLimit => ("skipped", Some("explain spends nothing".into())),
            _ => ("ok", note),
        };
        [(check as u8).to_string(), name.into(), result.into(), detail.unwrap_or_default()]
    });
    let problem = denial.map(Problem::from);
    let checks = steps.iter().zip(1..).map(|([_, name, result, detail], number)| {
        json!({ "number": number, "check": name, "result": result.to_lowercase(), "detail": detail })
    });
    let report = json!({
        "allowed": problem.is_none(), "checks": Vec::from_iter(checks),
        "status": problem.as_ref().map(|problem| problem.status.as_u16()), "code": problem.as_ref().map(|problem| problem.code),
    });
    let verdict = problem.as_ref().map_or("allowed".into(), |problem| {
        format!("denied: {} {}", problem.status.as_u16(), problem.code)
    });
    context.output.either(&report, || {
        format!("{}\n\n{}", table(["#", "CHECK", "RESULT", ""], steps), printable(verdict))
    })?;
    Ok(if problem.is_none() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

async fn judge(
    manager: &Manager,
    arguments: &Arguments,
    trace: &mut Trace,
) -> Result<std::result::Result<(), Denial>> {
    let (config, method, target) =
        (&*manager.config, arguments.method.to_ascii_uppercase(), arguments.path.as_bytes());
    let mut headers = HeaderMap::new();
    let is_public = |reading: Reading<'_>| {
        reading.route().is_some_and(|route| route.exposure == Exposure::Public)
    };
    let needs_token = Reading::of(config, &method, target, Some(&arguments.host), &headers)
        .is_ok_and(|reading| !is_public(reading));
    let stored = match &arguments.token_id {
        Some(id) => Some(
            manager
                .store
                .read()
                .await?
                .token_principal(Lookup::Id(id))
                .await?
                .ok_or("no token has that id")?,
        ),
        None => None,
    };
    if needs_token
        && stored.is_none()
        && let Some(token) = read_token()?
    {
        headers.insert(
            AUTHORIZATION,
            format!("Bearer {token}")
                .parse()
                .map_err(|_| "the token holds a line break or control character")?,
        );
    }
    let gate = Gate::new(config, manager.store.clone(), Arc::clone(&manager.keyring), None);
    gate.auth.lease.trust_empty_caches();
    let (occasion, findings) = (Occasion::second_look(Some(arguments.from)), Findings::default());
    Ok(async {
        let reading = Reading::of(config, &method, target, Some(&arguments.host), &headers)?;
        let route =
            reading.route().map(|route| format!("{} route {}", route.kind(), route.label()));
        trace.notes.push((Check::Target, route.clone().unwrap_or_default()));
        let admitted = match stored.as_ref().filter(|_| needs_token) {
            Some(principal) => admit(&config.rules, principal, occasion.client, occasion.now)?,
            None => match gate.credential(config, &reading, occasion).await? {
                Some(credential) => gate.identify(config, credential, occasion, &findings).await?,
                None => {
                    *trace = Trace {
                        notes: vec![(
                            Check::Target,
                            format!("{}, forwarded without identity", route.unwrap_or_default()),
                        )],
                        last: Check::Target,
                    };
                    return Ok(());
                }
            },
        };
        if let Some(principal) = stored.as_ref().or(findings.principal()) {
            let ids = [
                principal.credential_id().map(|id| id.as_str()),
                principal.user_id().map(|id| id.as_str()),
            ];
            trace.notes.push((
                Check::Validity,
                [Some(principal.auth_type())]
                    .into_iter()
                    .chain(ids)
                    .flatten()
                    .collect::<Vec<_>>()
                    .join(", "),
            ));
        }
        if let Destination::Own(own) = reading.destination {
            let is_token = stored
                .as_ref()
                .or(findings.principal())
                .is_some_and(|principal| principal.credential_id().is_some());
            if is_token && matches!(own, Own::Reserved(path) if path.starts_with("/v1/")) {
                return Err(Denial::NeverReaches("tokens are managed by people"));
            }
            trace.notes[0].1 =
                "an endpoint of Tollgate's, which has its own rule in place of 7 to 9".into();
            trace.last = Check::RateLimit;
            return Ok(());
        }
        let message = arguments
            .body
            .as_ref()
            .map(|body| McpMessage::parse(&headers, body.as_bytes()))
            .transpose()?;
        let pass = gate.authorize(config, admitted, &reading, message.as_ref(), &findings).await?;
        if config.prefix.is_in(target) {
            return Err(Denial::TOKEN_IN_URL);
        }
        trace.notes.push((Check::Scopes, format!("holds {}", redact(&pass.scopes()))));
        Ok(())
    }
    .await)
}

fn read_token() -> Result<Option<String>> {
    let text = match std::env::var("TOLLGATE_TOKEN").ok().filter(|token| !token.is_empty()) {
        Some(token) => token,
        None => {
            let (stdin, mut bytes) = (std::io::stdin(), Vec::new());
            if stdin.is_terminal() {
                super::output::tell("Paste the token, or nothing, and press Enter:");
                std::io::BufRead::read_until(&mut stdin.lock(), b'\n', &mut bytes)?;
            } else {
                stdin.take(64 << 10).read_to_end(&mut bytes)?;
            }
            crate::input::decode(&bytes).map_err(|error| format!("the token on stdin: {error}"))?
        }
    };
    let token = text.trim().trim_start_matches("Bearer ");
    Ok((!token.is_empty()).then(|| token.into()))
}
