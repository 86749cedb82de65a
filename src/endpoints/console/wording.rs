//! Puts the app's own words into our sentences.

use std::sync::Arc;

use axum::extract::Request;
use axum::middleware::Next;
use axum::response::Response;

use crate::config::{Config, Wording};
use crate::endpoints::ApiContext;
use crate::endpoints::problem::sentence;
use crate::token::Scope;

tokio::task_local! {
    /// Every page's frame needs it, also where no configuration is at hand.
    static WORDING: Arc<Wording>;
}

pub async fn provide(context: ApiContext, request: Request, next: Next) -> Response {
    WORDING.scope(Arc::clone(&context.manager.config.wording), next.run(request)).await
}

/// For a page that is drawn outside the console's router.
pub fn with<T>(config: &Config, draw: impl FnOnce() -> T) -> T {
    WORDING.sync_scope(Arc::clone(&config.wording), draw)
}

pub fn current() -> Arc<Wording> {
    WORDING.try_with(Arc::clone).unwrap_or_default()
}

/// The app's sentence for a scope, or ours for one of our own.
pub fn meaning(wording: &Wording, scope: &str) -> Option<String> {
    let ours = match scope {
        _ if let Some(theirs) = wording.scopes.get(scope) => return Some(theirs.clone()),
        Scope::MANAGE_BOARD_TOKENS => "Manage a board's tokens",
        Scope::VIEW_ENTERPRISE_TOKENS => "See an organization's tokens",
        Scope::MANAGE_ENTERPRISE_TOKENS => "Manage an organization's tokens",
        Scope::READ_SERVICE_TOKENS => "See service tokens",
        Scope::WRITE_SERVICE_TOKENS => "Create service tokens",
        Scope::DELETE_SERVICE_TOKENS => "Revoke service tokens",
        _ => return None,
    };
    Some(say(wording, ours))
}

/// Replaces our terms and the names of scopes in `text`, which must be ours.
/// What stands in double quotes is someone's own, and stays.
pub fn say(wording: &Wording, text: &str) -> String {
    let (mut said, mut is_quoted) = (Vec::<String>::new(), false);
    for word in text.split(' ') {
        let bare = word.trim_end_matches(['.', ',', ':', ';', '?']).trim_end_matches("'s");
        // A scope's name with no separator could be any word of the sentence.
        if !is_quoted
            && bare.contains([':', '.'])
            && let Some(meaning) = meaning(wording, bare)
        {
            said.push(format!("“{meaning}”{}", &word[bare.len()..]));
            continue;
        }
        let Some(term) = wording.terms.get(&*bare.to_ascii_lowercase()).filter(|_| !is_quoted)
        else {
            is_quoted ^= word.replace("\\\"", "").matches('"').count() % 2 == 1;
            said.push(word.into());
            continue;
        };
        if let Some(article) =
            said.last_mut().filter(|last| matches!(last.as_str(), "a" | "an" | "A" | "An"))
        {
            article.truncate(1);
            article.extend(term.to_lowercase().starts_with(['a', 'e', 'i', 'o']).then_some('n'));
        }
        let is_acronym = term.split(' ').any(|part| part.chars().skip(1).any(char::is_uppercase));
        let term = match bare.starts_with(char::is_uppercase) {
            _ if is_acronym => term.clone(),
            true => sentence(term).into_owned(),
            false => term.to_lowercase(),
        };
        said.push(term + &word[bare.len()..]);
    }
    said.join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_take_the_case_and_the_article_of_their_place() {
        let terms = [("board", "App"), ("boards", "Apps"), ("organization", "VPC")]
            .map(|(ours, theirs)| (ours, theirs.into()));
        let wording = Wording { terms: terms.into(), ..Wording::default() };
        let say = |text| say(&wording, text);
        assert_eq!(say("Boards: a board of an organization's"), "Apps: an app of a VPC's");
        assert_eq!(
            say(r#""my board here" lacks boards:read on the board."#),
            r#""my board here" lacks boards:read on the app."#
        );
    }
}
