//! What gets saved along with data that was copied from a page or a chat.

/// The line of a code fence, or of a comment in JSON, and what to do about it.
pub fn wrapping_in(text: &str) -> Option<(usize, &'static str)> {
    let lines = || (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
    let is_fence = |(_, line): &(usize, &str)| line.starts_with("```") || line.starts_with("~~~");
    if let Some((number, _)) = lines().next().filter(is_fence).or(lines().last().filter(is_fence)) {
        return Some((number, "the file has a Markdown code fence; remove its lines"));
    }
    let is_comment = |line: &str| ["//", "/*", "#"].iter().any(|start| line.starts_with(start));
    let is_json = lines()
        .find(|(_, line)| !is_comment(line) && !line.starts_with('*'))?
        .1
        .starts_with(['[', '{']);
    let error = is_json.then(|| serde_json::from_str::<serde::de::IgnoredAny>(text).err())??;
    let line = text.lines().nth(error.line().checked_sub(1)?)?;
    is_comment(line.get(error.column().checked_sub(1)?..)?)
        .then_some((error.line(), "JSON has no comments; remove this one"))
}

#[cfg(test)]
mod tests {
    use super::wrapping_in;

    #[test]
    fn fences_and_comments_are_found_by_line() {
        for (text, line) in [
            ("\n```json\n[]\n```", Some(2)),
            ("// keys\n[]", Some(1)),
            ("/*\n * keys\n */\n[]", Some(1)),
            ("[\n{}, # one\n{}]", Some(2)),
            ("[]\n// done", Some(2)),
            (r#"["https://a.example/#b"]"#, None),
            ("#,key\n1,abc", None),
        ] {
            assert_eq!(wrapping_in(text).map(|found| found.0), line, "{text}");
        }
    }
}
