//! The readers of references, held against other parsers. A broken rule panics.

use std::sync::LazyLock;

use serde_json::Value;

use crate::config::Config;
use crate::input::Document;
use crate::policy::{Denial, Reader};

static CONFIG: LazyLock<Option<Config>> = LazyLock::new(|| {
    let text = r#"
        upstreams.app.url = "http://127.0.0.1:1"
        [[routes]]
        path = "/"
        write = []
        also = [{ query = "b" }, { body = "/b" }, { body = "/a/b" }, { body = "/l/*" }]"#;
    Config::parse(Document::new(String::new(), text.into()), "".as_ref()).ok()
});

/// The values that were judged, unless the input is refused.
fn judged(read: impl FnOnce(&mut Reader<'_>) -> Result<(), Denial>) -> Option<Vec<String>> {
    let references = CONFIG.as_ref().and_then(|it| it.router.routes()[0].references.as_deref());
    let mut reader = Reader::new(references.unwrap_or_else(|| unreachable!("it is above")), "POST");
    read(&mut reader).ok()?;
    Some(reader.finish().into_iter().map(|value| value.text.into()).collect())
}

/// A parser that splits at `;` and ignores case finds no value that was not judged.
pub fn form(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let readings =
        [judged(|reader| reader.form(text.as_bytes())), judged(|reader| reader.query(&text))];
    for values in readings.into_iter().flatten() {
        for lax in [text.to_string(), text.replace(';', "&")] {
            for (name, value) in form_urlencoded::parse(lax.as_bytes()) {
                let is_read = matches!(
                    name.trim().to_lowercase().as_str(),
                    "b" | "b[]" | "a[b]" | "a.b" | "l[]"
                );
                assert!(!is_read || value.is_empty() || values.iter().any(|it| *it == value));
            }
        }
    }
}

pub fn json(input: &[u8]) {
    for text in
        [input.into(), [b"{\"b\":", input, b"}"].concat(), [b"{\"a\":{", input, b"}}"].concat()]
    {
        let Some(values) = judged(|reader| reader.json(&text)) else { continue };
        assert!(serde_json::from_slice::<serde::de::IgnoredAny>(&text).is_ok());
        let body: Value = serde_json::from_slice(&text).unwrap_or_default();
        for found in [&body["b"], &body["B"], &body["a"]["b"], &body["l"][0]] {
            let id = found.as_str().map_or(found.to_string(), Into::into);
            assert!(found.is_null() || matches!(id.as_str(), "" | "[]") || values.contains(&id));
        }
    }
}
