//! One token's requests since the last flush.

use std::borrow::Cow;
use std::net::IpAddr;

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::directory::RecordId;
use crate::store::Tally;
use crate::time::{Day, Timestamp};
use crate::token::Scope;

/// What became of one request.
pub enum Use<'a> {
    /// With the scopes that it needed.
    Allowed(Cow<'a, [Scope]>),
    Refused,
    Limited,
    /// The token has expired or was revoked. That counts as refused, but is not its last use.
    Invalid,
}

/// Each cached token and grant has one.
pub struct Counter {
    pub(super) id: RecordId,
    pub(super) is_grant: bool,
    /// Most tokens have one line with one scope, which then take no allocation.
    lines: Mutex<SmallVec<[Line; 1]>>,
}

/// The requests of one day that needed the same scopes.
pub(super) struct Line {
    pub day: Day,
    pub scopes: SmallVec<[Scope; 1]>,
    pub tally: Tally,
}

impl Counter {
    pub fn new(id: RecordId, is_grant: bool) -> Self {
        Self { id, is_grant, lines: Mutex::default() }
    }

    /// Returns whether this is the first request since [`Self::take`].
    pub(super) fn add(&self, used: &Use<'_>, now: Timestamp, client: Option<IpAddr>) -> bool {
        let (day, mut one) = (Day::of(now), Tally::default());
        *match used {
            Use::Allowed(_) => &mut one.counts.allowed,
            Use::Limited => &mut one.counts.limited,
            Use::Refused | Use::Invalid => &mut one.counts.refused,
        } = 1;
        one.last = (!matches!(used, Use::Invalid)).then_some((now, client));
        let scopes: &[Scope] = if let Use::Allowed(scopes) = used { scopes } else { &[] };

        let mut lines = self.lines.lock();
        let is_first = lines.is_empty();
        match lines.iter_mut().find(|line| line.day == day && *line.scopes == *scopes) {
            Some(line) => line.tally += one,
            None => lines.push(Line { day, scopes: scopes.into(), tally: one }),
        }
        is_first
    }

    pub(super) fn take(&self) -> SmallVec<[Line; 1]> {
        std::mem::take(&mut *self.lines.lock())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_counted_on_their_own_day_in_utc() {
        let counter = Counter::new(RecordId::generate(), false);
        let add = |used, time: &str| counter.add(&used, time.parse().unwrap(), None);
        assert!(add(Use::Refused, "2026-12-21T23:59:59.999Z"));
        assert!(
            !add(Use::Limited, "2026-12-22T00:30:00+01:00")
                && !add(Use::Invalid, "2026-12-22T00:00:00Z")
        );
        let told =
            |Line { day, tally, .. }| (day.to_string(), tally.counts.total(), tally.last.is_some());
        assert_eq!(
            Vec::from_iter(counter.take().into_iter().map(told)),
            [("2026-12-21".into(), 2, true), ("2026-12-22".into(), 1, false)]
        );
    }
}
