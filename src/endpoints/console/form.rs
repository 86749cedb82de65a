//! The one guard on every form that changes something. The origin check keeps other sites out; this
//! catches a form that is sent late, or by someone else than it was shown to, and names it so that
//! sending it twice does no harm. `parts::guard` writes its two fields.

use http::StatusCode;

use super::person::Person;
use super::refusal::{ErrorPage, Result};
use crate::endpoints::Problem;
use crate::endpoints::fields::Fields;
use crate::time::{DAY, Timestamp};
use crate::token::Secret;

pub struct Form {
    pub fields: Fields,
    /// The same only when the same person sends the same copy of a form, filled in the same way.
    pub seed: Option<Secret>,
}

impl Form {
    /// `page` is where the form is shown. One with no guard is taken as it is, since an earlier
    /// release in the same fleet may have shown it.
    pub fn read(person: &Person, page: &str, body: &[u8]) -> Result<Self> {
        let (fields, user) = (Fields::of(body), person.account.user.id.as_str());
        let refusal = |problem: Problem, title| {
            ErrorPage::from(problem).titled(title).offering("Open the form again", page)
        };
        if fields.all("shown_to").any(|shown_to| shown_to != user) {
            let message =
                "Someone else was signed in when this form was opened, so it was not used.";
            return Err(refusal(
                Problem::new(StatusCode::CONFLICT, message),
                "The account has changed",
            ));
        }
        let once = fields.get("once");
        if once.is_empty() {
            return Ok(Self { fields, seed: None });
        }
        let shown_at = once.split_once('.').and_then(|(millis, _)| millis.parse().ok());
        if shown_at.is_none_or(|at| Timestamp::now().since(Timestamp::from_millis(at)) > DAY) {
            let message = "This form is more than a day old, so it was not used.";
            return Err(refusal(Problem::bad_request(message), "The form has expired"));
        }
        let seed = format!("{user}\0{page}\0{}", String::from_utf8_lossy(body));
        Ok(Self { fields, seed: Some(seed.into()) })
    }
}
