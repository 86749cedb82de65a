//! Forward auth: another proxy holds the request, and asks whether it may pass.
//!
//! The request is rebuilt from the question, so the gate, the scrubber and the log see what they
//! would have seen in proxying it.

mod pass;
mod question;
mod refusal;

use std::pin::pin;

use http::StatusCode;

use super::dispatch::way_to_sign_in;
use super::exchange::Exchange;
use super::failure::Failure;
use super::gateway::{Gateway, Snapshot};
use super::record::record;
use super::respond::Responder;
use super::watch;
use crate::config::ForwardAuth;
use crate::endpoints::Problem;
use crate::gate::{self, Decision, Mode, NO_BODY, Verdict};
use crate::observe::Outcome;
use crate::policy::Denial;
use crate::transport::{Completion, Downstream, Request};
use question::Question;

pub async fn serve(
    gateway: &Gateway,
    snapshot: &Snapshot,
    asked: &Request<'_>,
    proxy: &mut Downstream<'_>,
) -> Completion {
    // A reload cannot take the table away while its listener is open.
    let Some(settings) = &snapshot.config().forward_auth else { return proxy.abort(None) };
    let question = Question::read(settings, asked);
    let about = question.as_ref().map_or(asked, Question::about);
    let mut exchange = Exchange::new(gateway, snapshot, about);
    if let Ok(question) = &question {
        (exchange.client, exchange.trusts_peer) = (question.client, true);
    }
    let (exchange, mut verdict) = (&exchange, None);
    let served = match &question {
        Ok(question) => answer(settings, exchange, question, proxy, &mut verdict).await,
        Err(problem) => Err(problem.clone().into()),
    };
    let verdict = verdict.as_ref();
    let served = match served {
        Err(Failure::Refused(problem)) => {
            let reply = refusal::error(settings.proxy, exchange, verdict, problem);
            Box::pin(Responder::new(exchange, verdict).send(proxy, reply)).await
        }
        served => served,
    };
    let ending = Responder::new(exchange, verdict).finish(proxy, served).await;
    record(exchange, verdict, &ending);
    ending.completion
}

/// Leaves the verdict in `evaluated`, for the answer's headers and for the log.
async fn answer<'a>(
    settings: &ForwardAuth,
    exchange: &Exchange<'a>,
    question: &Question<'a>,
    proxy: &mut Downstream<'_>,
    evaluated: &mut Option<Verdict<'a>>,
) -> Result<Outcome, Failure> {
    let request =
        gate::Request { target: question.target, body: question.body(), ..exchange.for_gate() };
    let verdict = exchange.gateway.gate.evaluate(exchange.config(), request, Mode::Live, NO_BODY);
    let verdict = &*evaluated.insert(exchange.in_span(pin!(verdict)).await);
    if verdict.endpoint().is_some() {
        let why = "This path is Tollgate's own; the proxy must send it to the main listener";
        return Err(Problem::new(StatusCode::NOT_FOUND, why).into());
    }
    if let Some(way) = way_to_sign_in(exchange, verdict) {
        let reply = refusal::to_sign_in(exchange, way)?;
        return Box::pin(Responder::new(exchange, Some(verdict)).send(proxy, reply)).await;
    }
    let Decision::Permit(permit) = &verdict.decision else {
        return Err(verdict.denial().cloned().unwrap_or(Denial::NoRoute).into());
    };
    if watch::may_have_lapsed(exchange, verdict) {
        Box::pin(watch::recheck(exchange, &verdict.findings)).await?;
    }
    let (head, extra) = pass::head(settings, exchange, question, permit, &verdict.findings)?;
    verdict.findings.charge().inspect(|charge| charge.keep());
    proxy.respond(head, extra, bytes::Bytes::new()).await?;
    Ok(Outcome::Forwarded)
}
