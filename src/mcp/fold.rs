//! Some JSON decoders match keys whatever their case, or their `_` and `-`. To Java, `İ` is `i`.

pub(super) fn fold(key: &str) -> impl Iterator<Item = char> {
    let letters = key.chars().filter(|letter| !matches!(letter, '_' | '-'));
    letters.flat_map(char::to_uppercase).flat_map(char::to_lowercase).filter(|it| *it != '\u{307}')
}

pub(super) fn is_alike(one: &str, other: &str) -> bool {
    fold(one).eq(fold(other))
}
