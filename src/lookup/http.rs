//! A lookup by asking the app.

use std::sync::OnceLock;

use http::StatusCode;
use http::header::ACCEPT;
use percent_encoding::utf8_percent_encode;

use super::{Found, MAX_BOARDS};
use crate::config::HttpLookup;
use crate::fetch::{FetchError, client_for, read_body};
use crate::input::{JsonError, JsonReader, Token};
use crate::policy::{Pointer, Step};
use crate::string_types::URL_RESERVED;

const MAX_ANSWER_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Client(OnceLock<Result<reqwest::Client, FetchError>>);

enum Answer {
    Body(Vec<u8>),
    NotFound,
    Refused,
}

impl Client {
    pub async fn boards(&self, settings: &HttpLookup, id: &str) -> Result<Found, String> {
        let answer = match self.get(settings, id).await.map_err(|error| error.to_string())? {
            Answer::Body(body) => body,
            Answer::NotFound => return Ok(None),
            Answer::Refused => return Ok(Some(Vec::new())),
        };
        let at =
            |pointer| values_at(&answer, pointer).map_err(|error| format!("the answer {error}"));
        // Apps take `5,9` or `05` for 5.
        let given = at(&settings.id)?;
        if given.iter().all(Option::is_none) {
            tracing::info!(pointer = %settings.id, "a lookup's answer has no id there, so the object counts as missing");
        }
        let is_it = given == [Some(id.into())];
        Ok(Some(if is_it { at(&settings.board_id)? } else { Vec::new() }))
    }

    async fn get(&self, settings: &HttpLookup, id: &str) -> Result<Answer, FetchError> {
        let template = settings.template.expose().trim();
        // Such a value would take the app's key to another of its paths.
        let is_in_path = template.split('?').next().is_some_and(|path| path.contains("{id}"));
        if is_in_path && id.split(['/', '\\', ';']).any(|piece| matches!(piece, "." | "..")) {
            return Ok(Answer::Refused);
        }
        let client = self.0.get_or_init(|| {
            let client = client_for(&settings.sample, settings.ca_file.as_ref()).no_proxy();
            let client = client.pool_idle_timeout(std::time::Duration::from_secs(30));
            Ok(client.redirect(reqwest::redirect::Policy::none()).build()?)
        });
        let client = client.as_ref().map_err(Clone::clone)?;
        let url = template.replace("{id}", &utf8_percent_encode(id, URL_RESERVED).to_string());
        let send = || {
            client
                .get(&url)
                .header(ACCEPT, "application/json")
                .headers(settings.headers.clone())
                .send()
        };
        let response = match send().await {
            // The app may have closed a kept connection just as it was used.
            Err(error) if !error.is_connect() && !error.is_timeout() => send().await?,
            sent => sent?,
        };
        match response.status() {
            StatusCode::NOT_FOUND => Ok(Answer::NotFound),
            StatusCode::FORBIDDEN | StatusCode::BAD_REQUEST => Ok(Answer::Refused),
            status if status.is_success() => {
                read_body(response, MAX_ANSWER_BYTES).await.map(Answer::Body)
            }
            status => Err(FetchError::Unusable(format!("it answered {status}"))),
        }
    }
}

/// A list at the pointer's end gives its items. A value that is no id is `None`.
fn values_at(answer: &[u8], Pointer(steps): &Pointer) -> Result<Vec<Option<String>>, JsonError> {
    let (mut json, mut found) = (JsonReader::new(answer)?, Vec::new());
    gather(&mut json, Some(steps), &mut found)?;
    json.end().map(|()| found)
}

fn gather(
    json: &mut JsonReader<'_>,
    steps: Option<&[Step]>,
    found: &mut Vec<Option<String>>,
) -> Result<(), JsonError> {
    let token = json.value()?;
    let Some(steps) = steps.filter(|_| found.len() <= MAX_BOARDS) else { return json.skip(token) };
    match (token, steps) {
        (Token::Object, [Step::Member(wanted), rest @ ..]) => {
            let mut is_there = false;
            while let Some(name) = json.next_member()? {
                let is_wanted = name.decode()? == **wanted;
                gather(json, is_wanted.then_some(rest), found)?;
                is_there |= is_wanted;
            }
            found.extend((!is_there).then_some(None));
        }
        (Token::List, _) => {
            for index in 0usize.. {
                let rest = match steps {
                    [] => Some(steps),
                    [Step::Each, rest @ ..] => Some(rest),
                    [Step::Member(wanted), rest @ ..] => {
                        (wanted.parse() == Ok(index)).then_some(rest)
                    }
                };
                if !json.next_item()? {
                    break;
                }
                gather(json, rest, found)?;
            }
        }
        (Token::Text(text), []) => found.push(Some(text.decode()?.into())),
        (Token::Number(number), []) => found.push(Some(number.into())),
        _ => found.push(json.skip(token).map(|()| None)?),
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pointer_gives_each_id_and_marks_what_is_none() {
        let answer = br#"{"a": [{"b": 1}, {"b": "x"}], "c": [1, null], "d": [{"b": 1}, {}]}"#;
        let at = |pointer: &str| {
            let found = values_at(answer, &pointer.parse().unwrap()).unwrap();
            Vec::from_iter(found.into_iter().map(|it| it.unwrap_or("-".into()))).join(" ")
        };
        assert_eq!(
            ["/a/*/b", "/a/1/b", "/c", "/d/*/b", "/e"].map(at),
            ["1 x", "x", "1 -", "1 -", "-"]
        );
    }
}
