//! Keeping secrets out of logs and messages.

use std::borrow::Cow;

/// Hides what could be a secret: any long run of letters and digits in both cases.
pub fn redact(text: &str) -> Cow<'_, str> {
    let suspect = |run: &str| {
        run.len() >= 20
            && run.bytes().any(|byte| byte.is_ascii_uppercase())
            && run.bytes().any(|byte| byte.is_ascii_lowercase())
    };
    let is_gap = |c: char| !c.is_ascii_alphanumeric();
    if !text.split(is_gap).any(suspect) {
        return text.into();
    }
    let hide = |piece| {
        let run = str::trim_end_matches(piece, is_gap);
        [if suspect(run) { "***" } else { run }, &piece[run.len()..]]
    };
    text.split_inclusive(is_gap).flat_map(hide).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_in_both_cases_is_hidden_and_an_id_is_not() {
        assert_eq!(redact("/t/tg_pat_aB3aB3aB3aB3aB3aB3aB3/x"), "/t/tg_pat_***/x");
        assert_eq!(redact("0123456789abcdef0123456789abcdef"), "0123456789abcdef0123456789abcdef");
    }
}
