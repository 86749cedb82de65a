//! `tollgate explain`: the table of checks that it prints.

mod references;
mod trace;

use std::io::{IsTerminal, Read};
use std::process::ExitCode;

use serde_json::json;
pub use trace::Arguments;
use trace::Trace;

use super::output::{printable, table};
use crate::cli::context::{Context, Result};
use crate::policy::Check;
use crate::redact::redact;

pub async fn run(context: &Context, arguments: Arguments) -> Result {
    let trace = Trace::run(&context.manager().await?, &arguments, read_token).await?;
    let (problem, trail) = (trace.refusal.as_ref(), trace.trail);
    let checks = Check::ALL.iter().filter(|&&check| check != Check::Quota || trail.has(check));
    let steps = Vec::from_iter(checks.zip(1u8..).map(|(&check, number)| {
        let (result, detail) = match problem {
            Some(problem) if check == trail.last => {
                ("FAILED", Some(redact(&problem.cause()).into()))
            }
            Some(_) if check > trail.last => ("skipped", None),
            _ if trail.has(check) => ("ok", trace.notes.get(&check).cloned()),
            _ if check == Check::RateLimit && trail.has(Check::Account) => {
                ("skipped", Some("explain spends nothing".into()))
            }
            _ => ("skipped", None),
        };
        [number.to_string(), check.to_string(), result.into(), detail.unwrap_or_default()]
    }));
    let checks = steps.iter().zip(1..).map(|([_, name, result, detail], number)| {
        json!({ "number": number, "check": name, "result": result.to_lowercase(), "detail": detail })
    });
    let report = json!({
        "allowed": problem.is_none(), "observed": trace.is_observed, "checks": Vec::from_iter(checks),
        "references": trace.references, "query": trace.query.as_deref().map(redact),
        "status": problem.map(|problem| problem.status.as_u16()), "code": problem.map(|problem| problem.code),
    });
    let verdict = problem.map_or("allowed".into(), |problem| {
        let verdict = if trace.is_observed {
            "forwarded without identity, but would be denied"
        } else {
            "denied"
        };
        format!("{verdict}: {} {}", problem.status.as_u16(), problem.code)
    });
    context.output.either(&report, || {
        let named = trace.references.iter().map(references::Named::row);
        let parts = [
            Some(table(["#", "CHECK", "RESULT", ""], steps)),
            (!trace.references.is_empty()).then(|| table(["REFERENCE", "VALUE", "BOARD"], named)),
            trace.query.as_ref().map(|query| printable(format!("the app gets ?{}", redact(query)))),
            Some(printable(verdict)),
        ];
        Vec::from_iter(parts.into_iter().flatten()).join("\n\n")
    })?;
    Ok(if problem.is_none() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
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
    let token = text.trim_start_matches('\u{feff}').trim().trim_start_matches("Bearer ");
    Ok((!token.is_empty()).then(|| token.into()))
}
