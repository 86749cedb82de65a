//! The plan for one kind of record: users, organizations or boards.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet, HashSet};

use crate::manage::{Change, Counts};
use crate::room::LIMITS;
use crate::store::{Mark, Marked};
use crate::sync::snapshot::{Listed, Records};

/// A deletion's place in the plan, its new mark, and the lists of ids that writing it takes.
const DELETION_BYTES: usize = 350;

pub struct StoredRecords<K, T> {
    /// Boxed, since a map that grows in order is half empty.
    pub kept: BTreeMap<K, Box<Marked<T>>>,
    /// Those that sync owns, and whose rows would change nothing.
    pub settled: BTreeSet<K>,
}

impl<K, T> Default for StoredRecords<K, T> {
    fn default() -> Self {
        Self { kept: BTreeMap::new(), settled: BTreeSet::new() }
    }
}

impl<K: Ord, T> StoredRecords<K, T> {
    fn owned(&self) -> impl Iterator<Item = (&K, &Mark)> {
        self.kept.iter().filter_map(|(id, it)| Some((id, it.mark.as_ref()?)))
    }

    /// Those that sync owns, and that are gone or whose id was reused.
    fn due<R>(&self, listed: &BTreeMap<K, Box<Listed<R>>>) -> impl Iterator<Item = (&K, &Mark)> {
        self.owned().filter(|(id, mark)| {
            listed.get(id).is_none_or(|now| {
                mark.created.as_ref().zip(now.created.as_ref()).is_some_and(|(old, new)| old != new)
            })
        })
    }

    /// An estimate, on the high side, of what a plan for these records takes.
    pub fn bytes_to_plan<R>(&self, listed: &Records<K, R>) -> usize {
        listed.as_ref().map_or(0, |listed| {
            self.due(listed).count() * DELETION_BYTES + listed.len() * 2 * size_of::<&K>()
        })
    }
}

pub struct RecordPlan<'a, K, R, T> {
    listed: &'a Records<K, R>,
    stored: &'a StoredRecords<K, T>,
    /// Those that are gone, and those whose id was reused, which are then among the changes too.
    pub deleted: BTreeSet<K>,
    /// Those that would be deleted, but for their number.
    pub held: BTreeSet<K>,
    /// The new marks of both.
    due_marks: BTreeMap<K, Mark>,
    /// The rows whose records must be written, and those whose marks must. Both are in order.
    changed: Vec<&'a K>,
    marked: Vec<&'a K>,
    pub counts: Counts,
}

/// A row laid over its stored record.
struct Merged<T> {
    change: Change<T>,
    /// None if the stored one is right.
    mark: Option<Mark>,
}

/// So many deletions at once are more likely a wrong query or an empty database.
fn is_too_many(deletions: usize, among: usize) -> bool {
    deletions >= among || (deletions > 5 && deletions * 5 > among)
}

impl<'a, K: Ord + Clone + Borrow<str>, R, T: Clone + PartialEq> RecordPlan<'a, K, R, T> {
    pub fn deletions(
        listed: &'a Records<K, R>,
        stored: &'a StoredRecords<K, T>,
        force: bool,
    ) -> Self {
        let (deleted, held, due_marks, changed, marked, counts) = Default::default();
        let mut plan = Self { listed, stored, deleted, held, due_marks, changed, marked, counts };
        let Some(listed) = listed else { return plan };
        let due = Vec::from_iter(stored.due(listed));
        // A short-lived account is no sign of a wrong query, and its id may soon be someone else's.
        let counted = due.iter().filter(|(_, mark)| !mark.awaited).count();
        // Records that came after a hold began must not thin it out until it passes.
        let population =
            stored.settled.len() + stored.owned().filter(|(_, mark)| !mark.awaited).count();
        let population = u32::try_from(population).unwrap_or(u32::MAX);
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
                plan.due_marks.insert(id.clone(), mark);
            }
            if hold { &mut plan.held } else { &mut plan.deleted }.insert(id.clone());
        }
        plan.counts.deleted = plan.deleted.len();
        plan
    }

    /// `merge` lays a row over the stored record, if there is one. A row that is `rewritten` is
    /// written even if it changes nothing.
    pub fn update(
        &mut self,
        mut merge: impl FnMut(&K, &R, Option<T>, &mut Mark) -> T,
        rewritten: impl Fn(&R) -> bool,
    ) {
        let settled = &self.stored.settled;
        self.counts.unchanged += settled.len();
        let unsettled = self.listed.as_ref().map_or(0, BTreeMap::len).saturating_sub(settled.len());
        (self.changed, self.marked) = (LIMITS.list_for(unsettled), LIMITS.list_for(unsettled));
        for (id, listed) in self.listed.iter().flatten().filter(|it| !settled.contains::<K>(it.0)) {
            let Merged { change, mark } = self.merged(id, listed, &mut merge);
            self.marked.extend(mark.map(|_| id));
            if self.counts.differs(change.old.as_ref(), &change.new) || rewritten(&listed.row) {
                self.changed.push(id);
            }
        }
    }

    fn merged(
        &self,
        id: &K,
        listed: &Listed<R>,
        merge: impl FnOnce(&K, &R, Option<T>, &mut Mark) -> T,
    ) -> Merged<T> {
        let kept = self.stored.kept.get::<K>(id).filter(|_| !self.deleted.contains::<K>(id));
        let (old, old_mark) = (kept.map(|it| &it.record), kept.and_then(|it| it.mark.as_ref()));
        let mut mark = self.due_marks.get::<K>(id).or(old_mark).cloned().unwrap_or_default();
        if !self.held.contains::<K>(id) {
            mark = listed.mark_over(mark);
        }
        let new = merge(id, &listed.row, old.cloned(), &mut mark);
        let mark = (old_mark != Some(&mark)).then_some(mark);
        Merged { change: Change { old: old.cloned(), new }, mark }
    }

    fn row(&self, id: &K) -> Option<&'a Listed<R>> {
        Some(self.listed.as_ref()?.get::<K>(id)?)
    }

    /// `merge` must be the one that [`Self::update`] had.
    pub fn changes(
        &self,
        merge: impl Fn(&K, &R, Option<T>, &mut Mark) -> T,
    ) -> impl Iterator<Item = Change<T>> {
        self.changed
            .iter()
            .filter_map(move |id| Some(self.merged(id, self.row(id)?, &merge).change))
    }

    /// Of two for one id, the later holds.
    pub fn marks(
        &self,
        merge: impl Fn(&K, &R, Option<T>, &mut Mark) -> T,
    ) -> impl Iterator<Item = (K, Mark)> {
        let due = self.due_marks.iter().map(|(id, mark)| (id.clone(), mark.clone()));
        due.chain(self.marked.iter().filter_map(move |&id| {
            Some((id.clone(), self.merged(id, self.row(id)?, &merge).mark?))
        }))
    }

    pub fn will_exist(&self, id: &str) -> bool {
        self.listed.as_ref().is_some_and(|listed| listed.contains_key(id))
            || (self.stored.kept.contains_key(id) && !self.deleted.contains(id))
    }

    pub fn is_empty(&self) -> bool {
        self.deleted.is_empty()
            && self.due_marks.is_empty()
            && self.changed.is_empty()
            && self.marked.is_empty()
    }

    pub fn writes_any(&self, ids: &HashSet<&str>) -> bool {
        let is_among = |sorted: &[&K], id: &str| {
            sorted.binary_search_by(|it| <K as Borrow<str>>::borrow(it).cmp(id)).is_ok()
        };
        ids.iter().any(|&id| {
            self.deleted.contains(id)
                || self.due_marks.contains_key(id)
                || is_among(&self.changed, id)
                || is_among(&self.marked, id)
        })
    }
}
