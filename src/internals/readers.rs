//! Apps that read a path in different ways, as an oracle for the router. None may land on another
//! route or board than the gateway judged. It shares no code with the router.

use std::sync::LazyLock;

use percent_encoding::percent_decode_str;

use crate::config::Config;
use crate::input::Document;
use crate::policy::{Route, Target};

const ROUTES: &str = r#"
    upstreams.app.url = "http://127.0.0.1:1"
    upstreams.based.url = "http://127.0.0.1:1/b"
    access.board_param = ["owner", "repo"]
    routes = [
        { path = "/**", upstream = "app", public = true, lenient = true },
        { path = "/a/**", upstream = "app", read = "a", lenient = true },
        { path = "/a/b", upstream = "app", read = "a" },
        { path = "/a/{name}.git/**", upstream = "app", read = "a", lenient = true },
        { path = "/b/{owner}/{repo}/**", upstream = "app", read = "b", lenient = true },
        { path = "/b/{owner}/{repo}.git/**", upstream = "app", read = "b", lenient = true },
        { path = "/c/{name}/{owner}/{repo}/**", upstream = "app", read = "c", lenient = true },
        { path = "/api/**", upstream = "app", strip_prefix = "/api", public = true, lenient = true },
        { path = "/v1/**", upstream = "based", strip_prefix = "/v1", read = "v", lenient = true },
    ]"#;

static CONFIG: LazyLock<Option<Config>> =
    LazyLock::new(|| Config::parse(Document::new(String::new(), ROUTES.into()), "".as_ref()).ok());

/// The app's own routes, the most specific first, each with the gateway's routes that may lead to it.
const APP: [(&[&str], &[&str]); 8] = [
    (&["a", "b"], &["/a/b"]),
    (&["a", "*.git", "**"], &["/a/{name}.git/**"]),
    (&["a", "**"], &["/a/**"]),
    (&["b", "$", "$.git", "**"], &["/b/{owner}/{repo}.git/**"]),
    (&["b", "$", "$", "**"], &["/b/{owner}/{repo}/**"]),
    (&["b", "**"], &["/v1/**"]),
    (&["c", "*", "$", "$", "**"], &["/c/{name}/{owner}/{repo}/**"]),
    (&["**"], &["/**", "/api/**"]),
];

type Step = fn(&str) -> String;

const DECODE: Step = |path| percent_decode_str(path).decode_utf8_lossy().into();
const BACKSLASH: Step = |path| path.replace('\\', "/");
const PARAMETERS: Step =
    |path| Vec::from_iter(path.split('/').filter_map(|piece| piece.split(';').next())).join("/");
const MERGE: Step = |path| {
    path.split('/').filter(|piece| !piece.is_empty()).flat_map(|piece| ["/", piece]).collect()
};

/// Each reader does some of these, in this order.
const STEPS: [Step; 8] =
    [PARAMETERS, BACKSLASH, DECODE, MERGE, DECODE, BACKSLASH, PARAMETERS, MERGE];

/// Panics if some reader disagrees with the gateway. Returns whether the path is on a route.
pub fn check_path(input: &[u8]) -> bool {
    let config = CONFIG.as_ref().unwrap_or_else(|| unreachable!("the routes above are valid"));
    let Ok(target) = Target::parse(input) else { return false };
    let Ok(Some(judged)) = config.router.find("h", &target) else { return false };
    let Route { mount, path: pattern, .. } = judged.route;
    let sent = mount.to_app(target.path);
    let chains = (0..1 << STEPS.len()).map(|chosen| {
        let steps = STEPS.iter().enumerate().filter(|(index, _)| chosen >> index & 1 == 1);
        steps.fold(sent.to_string(), |path, (_, step)| step(&path))
    });
    for path in std::collections::BTreeSet::from_iter(chains) {
        let segments = Vec::from_iter(path.split_terminator('/').skip(1));
        // With no dot segment, a reader that resolves them changes nothing.
        assert!(!segments.contains(&"..") && !segments.contains(&"."), "{sent} has dots as {path}");
        for folds_case in [false, true] {
            let landed = APP
                .iter()
                .find_map(|(parts, routes)| Some((routes, ids(parts, &segments, folds_case)?)));
            let Some((routes, ids)) = landed else { continue };
            assert!(
                routes.contains(&pattern.as_str()),
                "{sent} is judged by {pattern}, but read as {path}"
            );
            assert_eq!(
                judged.board().unwrap_or_default(),
                DECODE(&ids.join("/")),
                "{sent} read as {path}"
            );
        }
    }
    true
}

/// The values of the parts marked `$`, if the segments match.
fn ids<'a>(parts: &[&str], segments: &[&'a str], folds_case: bool) -> Option<Vec<&'a str>> {
    let fixed = parts.strip_suffix(&["**"]);
    if segments.len() < fixed.unwrap_or(parts).len()
        || (fixed.is_none() && segments.len() > parts.len())
    {
        return None;
    }
    let is = |text: &str, wanted: &str| {
        text == wanted || (folds_case && text.eq_ignore_ascii_case(wanted))
    };
    let mut found = Vec::new();
    for (part, segment) in fixed.unwrap_or(parts).iter().zip(segments) {
        let Some(suffix) = part.strip_prefix(['$', '*']) else {
            is(segment, part).then_some(())?;
            continue;
        };
        let (value, end) = segment.split_at_checked(segment.len().checked_sub(suffix.len())?)?;
        (is(end, suffix) && !value.is_empty()).then_some(())?;
        found.extend(part.starts_with('$').then_some(value));
    }
    Some(found)
}
