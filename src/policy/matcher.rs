//! Finds the one pattern that a target reaches, however the app reads it.
//!
//! The tree is searched with the loosest reading, which reaches every pattern that a stricter one
//! does. If its best pattern also fits the target exactly, all readings agree on that pattern.
//! A path that is not ASCII, or has a blank segment, is also searched for in a second tree. One
//! with odd separators is searched for again in each of its [`readings`].

use super::fold::{InvalidUtf8, fold, loosen};
use super::pattern::{MatchQuality, Part};
use super::readings::readings;
use super::target::Segment;
use super::tree::{Key, Tree};
use super::{Denial, PathPattern, Target, host_matches};
use crate::unescape::unescape;

pub(super) const AMBIGUOUS_ID: Denial =
    Denial::Ambiguous("an id in the path can be read in two ways");

pub(super) struct Entry {
    pub host: Option<String>,
    pub path: PathPattern,
    /// The position of the last segment that names a board or an organization.
    pub last_id: Option<usize>,
}

pub(super) struct Matcher {
    entries: Vec<Entry>,
    loose: Tree,
    folded: Tree,
    /// Whether a path in ASCII can reach a pattern that is not, as `/izmir` does `/İzmir`.
    folds_to_ascii: bool,
}

impl Matcher {
    pub fn new(entries: Vec<Entry>) -> Self {
        let (mut loose, mut folded) = (Tree::default(), Tree::default());
        for (index, Entry { host, path, .. }) in entries.iter().enumerate() {
            loose.insert(host.as_deref(), path, loosen, index);
            folded.insert(host.as_deref(), path, fold, index);
        }
        let folds_to_ascii = entries.iter().flat_map(|entry| &entry.path.parts).any(
            |part| matches!(part, Part::Literal(text) if !text.is_ascii() && fold(text).is_ascii()),
        );
        Self { entries, loose, folded, folds_to_ascii }
    }

    /// Returns the entry's position.
    pub fn find(&self, host: &str, target: &Target<'_>) -> Result<Option<usize>, Denial> {
        let keys = target.segments.iter().map(|it| Key { loose: &it.loose, raw: it.raw });
        let Some(&[index, ..]) = self.loose.search(host, keys) else { return Ok(None) };
        let quality = self.entries[index].path.match_quality(target);
        if quality != MatchQuality::Exact {
            let mut others = self.entries.iter().enumerate().filter(|(at, other)| {
                *at != index
                    && other.host.as_deref().is_none_or(|pattern| host_matches(pattern, host))
            });
            if others.any(|(_, other)| other.path.match_quality(target) > MatchQuality::Loose) {
                return Err(Denial::Ambiguous(
                    "the path reaches two routes, by whether case, escapes, ;parameters \
                     or a trailing slash count; spell it as its route does",
                ));
            }
            if quality == MatchQuality::Loose {
                return Ok(None);
            }
        }
        if target.oddity().is_some() {
            self.check_separators(host, target, index)?;
        }
        if self.folds_to_ascii || target.segments.iter().any(Segment::needs_folding) {
            self.check_folded(host, target, index, InvalidUtf8::Dropped)?;
            if target.segments.iter().any(Segment::has_invalid_utf8) {
                self.check_folded(host, target, index, InvalidUtf8::Latin1)?;
            }
        }
        Ok(Some(index))
    }

    /// An app that folds Unicode may or may not split at what turns into a slash, and may or may
    /// not skip what turns into nothing. No choice may lead to another route, or move an id.
    fn check_folded(
        &self,
        host: &str,
        target: &Target<'_>,
        index: usize,
        decoding: InvalidUtf8,
    ) -> Result<(), Denial> {
        let Entry { path, last_id, .. } = &self.entries[index];
        let mut pieces = Vec::with_capacity(target.segments.len());
        for (splits, skips) in [(false, false), (false, true), (true, false), (true, true)] {
            pieces.clear();
            for (at, segment) in target.segments.iter().enumerate() {
                let text = segment.folded(decoding);
                if matches!(path.parts.get(at), Some(Part::Literal(_))) {
                    pieces.push(text);
                    continue;
                }
                let split = text.split(|c| splits && c == '/');
                pieces.extend(split.filter(|piece| !(skips && piece.is_empty())));
                if Some(at) <= *last_id && pieces.len() != at + 1 {
                    return Err(AMBIGUOUS_ID);
                }
            }
            let keys = pieces.iter().map(|piece| Key { loose: piece, raw: piece });
            if self.folded.search(host, keys).is_some_and(|found| !found.contains(&index)) {
                return Err(Denial::Ambiguous(
                    "the path reaches another route if Unicode is folded, stray bytes are \
                     forgiven or a blank segment is skipped; spell it as its route does",
                ));
            }
        }
        Ok(())
    }

    /// No way to split the path, or to merge its slashes, may lead to another route or move an id.
    fn check_separators(
        &self,
        host: &str,
        target: &Target<'_>,
        index: usize,
    ) -> Result<(), Denial> {
        let doubt = Denial::Ambiguous(
            "the path reaches another route or board, by how its slashes, backslashes and ;parameters are read",
        );
        // Splitting a parameter shifts what follows it. Only bare parameters can take that.
        let Entry { path: pattern, last_id, .. } = &self.entries[index];
        let is_fixed = |at: usize| {
            Some(at) <= *last_id
                || !matches!(&pattern.parts[at], Part::Parameter(_, around) if around.is_empty())
        };
        let first_odd =
            target.segments.iter().position(|segment| segment.oddity.is_some()).unwrap_or_default();
        let shifts = (first_odd..pattern.parts.len()).any(is_fixed);
        for path in readings(target.path).ok_or(doubt.clone())? {
            let raw = Vec::from_iter(path.split_terminator('/').skip(1));
            let decoded =
                |piece: &&str| loosen(&String::from_utf8_lossy(&unescape(piece.as_bytes()).bytes));
            let loose = Vec::from_iter(raw.iter().map(decoded));
            let keys = raw.iter().zip(&loose).map(|(raw, loose)| Key { loose, raw });
            let skips: [fn(&Key<'_>) -> bool; 3] =
                [|_| false, |key| key.raw.is_empty(), |key| key.loose.is_empty()];
            let has_split = raw.len() != target.segments.len();
            for skipped in skips {
                match self.loose.search(host, keys.clone().filter(|key| !skipped(key))) {
                    Some(found) if !found.contains(&index) || (shifts && has_split) => {
                        return Err(doubt);
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
