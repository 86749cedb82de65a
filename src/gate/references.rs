//! Checks 7 to 9 on a route or a tool with references: read the request, look up its objects, and
//! judge every board.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderValue;

use super::Gate;
use super::naming::{Edits, Naming, Reading};
use super::request::{Body, ParsedRequest};
use crate::authn::{Caller, without_keys};
use crate::config::Config;
use crate::lookup::Boards;
use crate::mcp::Message;
use crate::policy::{
    AccessRequest, BodyKind, Denial, Few, Pass, Place, Reader, References, RouteMatch, Trail,
    Value, Verified,
};

/// So many of one request's lookups run at a time.
const AT_ONCE: usize = 4;

pub(super) struct Judge<'r> {
    pub gate: &'r Gate,
    pub config: &'r Config,
    pub parsed: &'r ParsedRequest<'r>,
    pub caller: &'r Caller,
    pub verified: Verified<'r>,
    pub reading: &'r mut Reading,
}

impl Judge<'_> {
    /// Leaves in the reading all that the request names, unless that is known already.
    pub async fn read<F: Future<Output = Result<Bytes, Denial>>>(
        &mut self,
        references: &References,
        matched: &RouteMatch<'_>,
        message: Option<&Message>,
        body: Body,
        read_body: Option<impl FnOnce(usize) -> F>,
    ) -> Result<(), Denial> {
        if self.reading.naming.as_ref().is_some_and(|it| it.fingerprint == references.fingerprint) {
            return Ok(());
        }
        self.reading.naming = None;
        let (mut reader, headers) =
            (from_path(references, matched, self.parsed.method)?, self.parsed.headers);
        if let Some(message) = message {
            message.read_arguments(&mut reader)?;
        } else {
            reader.headers(headers)?;
            let query = self.parsed.target.query;
            reader.query(without_keys(&self.config.imports, query).as_deref().unwrap_or(query))?;
            if references.is_strict() && body != Body::Absent {
                let read_body = read_body.filter(|_| body == Body::Readable);
                Box::pin(self.read_body(references, &mut reader, read_body)).await?;
            }
        }
        let filled = if reader.has_board() { None } else { self.fill(references, &mut reader)? };
        let values = reader.finish();
        message.map(|message| message.check_mirrors(references, &values)).transpose()?;
        self.reading.naming = Some(self.look_up(references, values, filled).await?.into());
        Ok(())
    }

    async fn read_body<F: Future<Output = Result<Bytes, Denial>>>(
        &mut self,
        references: &References,
        reader: &mut Reader<'_>,
        read: Option<impl FnOnce(usize) -> F>,
    ) -> Result<(), Denial> {
        let kind = references.body_kind(self.parsed.headers);
        let body = match (self.reading.body.clone(), read) {
            _ if kind == Ok(BodyKind::Unread) => return Ok(()),
            (Some(body), _) => body,
            (None, Some(read)) => {
                kind.clone()?;
                self.reading.body.insert(read(references.declared.max_body).await?).clone()
            }
            (None, None) => {
                let why = "a request on this route cannot have a body, since this gateway cannot read one";
                return Err(Denial::BadParameter(why.into()));
            }
        };
        match kind? {
            _ if body.is_empty() => Ok(()),
            BodyKind::Json => reader.json(&body),
            _ => reader.form(&body),
        }
    }

    /// For a request that names no board.
    fn fill(
        &self,
        references: &References,
        reader: &mut Reader<'_>,
    ) -> Result<Option<Value>, Denial> {
        let method = self.parsed.method;
        let fills =
            references.list().iter().enumerate().find(|(_, it)| it.fill && it.is_board_for(method));
        if let Some(((index, reference), board)) = fills.zip(self.caller.principal.only_board())
            && !matches!(&reference.place, Place::Query(name) if reader.is_blank_in_body(name))
        {
            reader.add(index, board.as_str())?;
            return Ok(Some(Value {
                reference: index,
                is_board: true,
                text: board.as_str().into(),
            }));
        }
        if references.declared.account || !references.has_board() {
            return Ok(None);
        }
        let places = references.list().iter().filter(|it| it.is_board_for(method));
        Err(match Vec::from_iter(places.map(|it| it.place.to_string())).join(", or ") {
            none if none.is_empty() => Denial::NoRule,
            places => Denial::BadParameter(format!("the request must have {places}").into()),
        })
    }

    async fn look_up(
        &mut self,
        references: &References,
        mut values: Few<Value>,
        filled: Option<Value>,
    ) -> Result<Naming, Denial> {
        values.dedup();
        let mut values = Few::from_iter(values.into_iter().map(|value| (value, None::<Boards>)));
        let mut unknown = Vec::new();
        for (at, (value, found)) in values.iter_mut().enumerate() {
            let Some(name) = &references.list()[value.reference].via else { continue };
            let lookup = self
                .config
                .lookups
                .get(name)
                .ok_or_else(|| Denial::LookupUnavailable(Arc::clone(name)))?;
            let finder = self.gate.finders.get(lookup);
            *found = finder.known(&value.text);
            self.reading.lookups += 1;
            if found.is_none() {
                let answer = finder.ask(value.text.clone());
                unknown.push(async move { answer.await.map(|boards| (at, boards)) });
            }
        }
        if !unknown.is_empty() {
            let began = Instant::now();
            let answers = stream::iter(unknown).buffer_unordered(AT_ONCE).try_collect::<Vec<_>>();
            let answers = Box::pin(answers).await;
            self.reading.lookup_time += began.elapsed();
            for (at, boards) in answers? {
                let may_be_new = references.list()[values[at].0.reference].may_be_new;
                values[at].1 = boards.or_else(|| (!may_be_new).then(Boards::default));
            }
            // An object that is yet to be made names nothing.
            values.retain(|(value, found)| {
                found.is_some() || !references.list()[value.reference].may_be_new
            });
        }
        // What we wrote is a board's id. It was looked up in case it is another board's slug too.
        for (_, found) in values.iter_mut().filter(|(value, _)| Some(value) == filled.as_ref()) {
            found.take_if(|boards| boards.is_empty());
        }
        Ok(Naming { fingerprint: references.fingerprint, values, filled })
    }

    /// `matched` is the request's own route, or that of its WebDAV `Destination`.
    pub async fn authorize(
        &mut self,
        references: Option<&References>,
        matched: &RouteMatch<'_>,
        wanted: AccessRequest<'_>,
        trail: &mut Trail,
    ) -> Result<Pass, Denial> {
        let is_own = self.parsed.matched().is_some_and(|own| std::ptr::addr_eq(own, matched));
        let naming = match references {
            None => None,
            Some(_) if is_own => self.reading.naming.clone(),
            Some(references) if references.reads_only_the_path() => Some(
                self.look_up(
                    references,
                    from_path(references, matched, self.parsed.method)?.finish(),
                    None,
                )
                .await?
                .into(),
            ),
            Some(_) => {
                return Err(Denial::NeverReaches(
                    "the Destination is on a route that reads more than the path",
                ));
            }
        };
        let (resources, removes_board) = match references.zip(naming.as_deref()) {
            Some((references, naming)) => (
                naming.resources(references, wanted.resource),
                naming.removes_board(references, matched, &wanted),
            ),
            None => (Few::from_slice(&[wanted.resource]), wanted.removes_board),
        };
        let mut records = Few::new();
        for resource in &resources {
            records.push(self.gate.authenticator.board_for(self.caller, resource.board()).await?);
        }
        let mut all = resources
            .iter()
            .copied()
            .zip(records.iter().map(|it| it.as_deref().map(|board| &**board)));
        let (resource, board) = all.next().ok_or(Denial::NoRoute)?;
        let wanted = AccessRequest { resource, removes_board, ..wanted };
        let pass = self.verified.authorize_all(&wanted, board, &Vec::from_iter(all), trail);
        self.reading.boards.extend(records.into_iter().flatten());
        pass
    }

    /// For a request that has passed.
    pub fn edit(&mut self, references: &References) {
        let is_filled = self.reading.naming.as_ref().is_some_and(|it| it.filled.is_some());
        if !is_filled && references.declared.force.is_empty() {
            return;
        }
        let is_forced = self.caller.principal.is_limited_to_boards();
        let force = references.declared.force.iter().filter(|_| is_forced);
        let mut parameters = Vec::from_iter(force.map(|(name, value)| (&**name, &**value)));
        let mut header = None;
        if let Some(Value { reference, text, .. }) =
            self.reading.naming.as_ref().and_then(|it| it.filled.as_ref())
        {
            match &references.list()[*reference].place {
                Place::Query(name) => parameters.insert(0, (name, text)),
                Place::Header(name) => {
                    header =
                        HeaderValue::from_bytes(text.as_bytes()).ok().map(|it| (name.clone(), it))
                }
                Place::Path(..) | Place::Body(_) => {}
            }
        }
        let query = (!parameters.is_empty())
            .then(|| References::set_parameters(self.parsed.target.query, &parameters));
        self.reading.edits = Edits { query, header };
    }
}

fn from_path<'r>(
    references: &'r References,
    matched: &RouteMatch<'_>,
    method: &'r str,
) -> Result<Reader<'r>, Denial> {
    let mut reader = Reader::new(references, method);
    for (index, reference) in references.list().iter().enumerate() {
        if let Place::Path(_, at) = reference.place {
            reader.add(index, matched.id(at).ok_or(Denial::NoRoute)?)?;
        }
    }
    Ok(reader)
}
