//! The plan for one kind of record: users, organizations or boards.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::manage::{Change, Counts};
use crate::store::{Mark, Marked};
use crate::sync::snapshot::Records;

type Stored<K, T> = BTreeMap<K, Marked<T>>;

pub struct RecordPlan<K, T> {
    /// Those that are gone, and those whose id was reused, which are then among the changes too.
    pub deleted: BTreeSet<K>,
    /// Those that would be deleted, but for their number.
    pub held: BTreeSet<K>,
    pub changes: BTreeMap<K, Change<T>>,
    pub marks: BTreeMap<K, Mark>,
    pub counts: Counts,
}

/// So many deletions at once are more likely a wrong query or an empty database.
fn is_too_many(deletions: usize, among: usize) -> bool {
    deletions >= among || (deletions > 5 && deletions * 5 > among)
}

impl<K: Ord + Clone + Borrow<str>, T: Clone + PartialEq> RecordPlan<K, T> {
    pub fn deletions<R>(listed: &Records<K, R>, stored: &Stored<K, T>, force: bool) -> Self {
        let (deleted, held, changes, marks, counts) = Default::default();
        let mut plan = Self { deleted, held, changes, marks, counts };
        let Some(listed) = listed else { return plan };
        let owned = || stored.iter().filter_map(|(id, it)| Some((id, it.mark.as_ref()?)));
        let due = Vec::from_iter(owned().filter(|(id, mark)| {
            listed.get::<K>(id).is_none_or(|now| {
                mark.created.as_ref().zip(now.created.as_ref()).is_some_and(|(old, new)| old != new)
            })
        }));
        // A short-lived account is no sign of a wrong query, and its id may soon be someone else's.
        let counted = due.iter().filter(|(_, mark)| !mark.awaited).count();
        // Records that came after a hold began must not thin it out until it passes.
        let population =
            u32::try_from(owned().filter(|(_, mark)| !mark.awaited).count()).unwrap_or(u32::MAX);
        let among = due.iter().filter_map(|(_, mark)| mark.held_among).fold(population, u32::min);
        let holds_back = !force && is_too_many(counted, among as usize);
        for (id, old) in due {
            let hold = holds_back && !old.awaited;
            let mark = if hold {
                Mark { held_among: Some(among), ..old.clone() }
            } else {
                Mark::default()
            };
            if mark != *old {
                plan.marks.insert(id.clone(), mark);
            }
            if hold { &mut plan.held } else { &mut plan.deleted }.insert(id.clone());
        }
        plan.counts.deleted = plan.deleted.len();
        plan
    }

    /// `merge` lays a row over the stored record, if there is one.
    pub fn update<R>(
        &mut self,
        listed: &Records<K, R>,
        stored: &Stored<K, T>,
        mut merge: impl FnMut(&K, &R, Option<T>, &mut Mark) -> T,
    ) {
        for (id, listed) in listed.iter().flatten() {
            let kept = stored.get::<K>(id).filter(|_| !self.deleted.contains::<K>(id));
            let (old, old_mark) = (kept.map(|it| &it.record), kept.and_then(|it| it.mark.as_ref()));
            let mut mark = self.marks.get::<K>(id).or(old_mark).cloned().unwrap_or_default();
            if !self.held.contains::<K>(id) {
                mark.created = listed.created.clone().or(mark.created);
                (mark.held_among, mark.awaited) = (None, false);
            }
            let new = merge(id, &listed.row, old.cloned(), &mut mark);
            if old_mark != Some(&mark) {
                self.marks.insert(id.clone(), mark);
            }
            if self.counts.differs(old, &new) {
                self.changes.insert(id.clone(), Change { old: old.cloned(), new });
            }
        }
    }

    /// Also writes the unchanged records whose rows are `wanted`.
    pub fn rewrite<R>(
        &mut self,
        listed: &Records<K, R>,
        stored: &Stored<K, T>,
        wanted: impl Fn(&R) -> bool,
    ) {
        for (id, _) in listed.iter().flatten().filter(|(_, listed)| wanted(&listed.row)) {
            if let Some(Marked { record, .. }) = stored.get::<K>(id) {
                let same = || Change { old: Some(record.clone()), new: record.clone() };
                self.changes.entry(id.clone()).or_insert_with(same);
            }
        }
    }

    pub fn will_exist(&self, id: &str, stored: &Stored<K, T>) -> bool {
        self.changes.contains_key(id) || (stored.contains_key(id) && !self.deleted.contains(id))
    }

    pub fn is_empty(&self) -> bool {
        self.deleted.is_empty() && self.changes.is_empty() && self.marks.is_empty()
    }

    pub fn writes_any(&self, ids: &HashSet<&str>) -> bool {
        ids.iter().any(|&id| {
            self.deleted.contains(id)
                || self.changes.contains_key(id)
                || self.marks.contains_key(id)
        })
    }
}
