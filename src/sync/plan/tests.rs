use std::collections::BTreeMap;
use std::ops::Range;

use super::*;
use crate::directory::Status;
use crate::store::{Marked, StoredRecord};
use crate::sync::snapshot::{Listed, Snapshot};

#[derive(Default)]
struct StoredDirectory {
    users: BTreeMap<UserId, Marked<User>>,
}

impl StoredDirectory {
    fn beside<'a>(&self, snapshot: &'a Snapshot) -> Stored<'a> {
        let mut stored = Stored::beside(snapshot);
        self.users.values().for_each(|user| stored.add(StoredRecord::User(user.clone())));
        stored
    }
}

fn id(number: usize) -> UserId {
    number.to_string().parse().unwrap()
}

fn listing(numbers: Range<usize>) -> Snapshot {
    let users = numbers.map(|number| (id(number), Box::default())).collect();
    Snapshot { users: Some(users), ..Default::default() }
}

/// Plans, and does to `stored` what the plan says of users.
fn sync(snapshot: &Snapshot, stored: &mut StoredDirectory, force: bool) -> Report {
    let before = stored.beside(snapshot);
    let plan = Plan::new(&before, force);
    stored.users.retain(|id, _| !plan.users.deleted.contains(id));
    for Change { new, .. } in plan.user_changes() {
        let mark = stored.users.remove(&new.id).and_then(|old| old.mark);
        stored.users.insert(new.id.clone(), Marked { record: new, mark });
    }
    for (id, mark) in plan.user_marks() {
        stored.users.entry(id).and_modify(|user| user.mark = Some(mark));
    }
    let after = stored.beside(snapshot);
    assert!(Plan::new(&after, force).is_empty(), "a second run has nothing to write");
    plan.report(0)
}

fn synced(snapshot: &Snapshot) -> StoredDirectory {
    let mut stored = StoredDirectory::default();
    sync(snapshot, &mut stored, false);
    stored
}

#[test]
fn all_or_more_than_five_and_a_fifth_are_held_back() {
    for (among, gone, is_held) in
        [(1, 1, true), (6, 5, false), (7, 6, true), (29, 6, true), (30, 6, false), (100, 21, true)]
    {
        let report = sync(&listing(gone..among), &mut synced(&listing(0..among)), false);
        let expected = if is_held { (gone, 0) } else { (0, gone) };
        assert_eq!(
            (report.held_back.users, report.applied.users.deleted),
            expected,
            "{gone} of {among}"
        );
    }
}

#[test]
fn new_records_do_not_end_a_hold() {
    let (mut stored, other_database) = (synced(&listing(0..3)), listing(10..100));
    for _ in 0..2 {
        assert_eq!(sync(&other_database, &mut stored, false).held_back.users, 3);
    }
    assert_eq!(sync(&other_database, &mut stored, true).applied.users.deleted, 3);
}

#[test]
fn mending_a_row_undoes_only_what_sync_did() {
    let (good, mut bad) = (listing(0..3), listing(0..3));
    bad.users.iter_mut().flatten().for_each(|(_, listed)| listed.row.is_bad = true);
    let mut stored = synced(&good);
    let set = |stored: &mut StoredDirectory, number, status| {
        stored.users.get_mut(&id(number)).unwrap().record.status = status;
    };
    set(&mut stored, 0, Status::Inactive);
    sync(&bad, &mut stored, false);
    assert!(stored.users.values().all(|user| user.record.status == Status::Inactive));
    set(&mut stored, 1, Status::Suspended);
    sync(&good, &mut stored, false);
    let statuses = Vec::from_iter(stored.users.values().map(|user| user.record.status));
    assert_eq!(statuses, [Status::Inactive, Status::Suspended, Status::Active]);
}

#[test]
fn a_reused_id_that_is_held_back_gains_nothing() {
    let created = |text: &str, role: &str| {
        let row = UserRow { role: Some(role.parse().unwrap()), ..Default::default() };
        let users = [(id(0), Box::new(Listed { row, created: Some(text.into()) }))];
        Snapshot { users: Some(users.into()), ..Default::default() }
    };
    let (mut stored, reused) = (synced(&created("2020", "member")), created("2026", "admin"));
    assert_eq!(sync(&reused, &mut stored, false).held_back.users, 1);
    let Marked { record, .. } = &stored.users[&id(0)];
    assert_eq!(record.role.as_str(), "member");
    let users = sync(&reused, &mut stored, true).applied.users;
    assert_eq!((users.deleted, users.created), (1, 1));
}

#[test]
fn only_a_change_to_what_it_writes_outdates_a_plan() {
    let snapshot = listing(0..2);
    let stored = synced(&listing(0..1)).beside(&snapshot);
    let plan = Plan::new(&stored, false);
    assert!(!plan.is_outdated_by(&[ChangedRecord::User(id(0))]));
    assert!(plan.is_outdated_by(&[ChangedRecord::User(id(1))]));
    assert!(plan.is_outdated_by(&[ChangedRecord::Everything]));
}

#[test]
fn a_new_limit_of_an_organization_outdates_a_plan_that_writes_it() {
    let organizations = Some([("o1".parse().unwrap(), Box::default())].into());
    let snapshot = Snapshot { organizations, ..Default::default() };
    let stored = Stored::beside(&snapshot);
    let plan = Plan::new(&stored, false);
    let limit_of = |id: &str| [ChangedRecord::Plan(RecordKind::Organization, id.into())];
    assert!(plan.is_outdated_by(&limit_of("o1")) && !plan.is_outdated_by(&limit_of("o2")));
}

#[test]
fn a_stored_user_is_kept_in_memory_only_if_it_differs() {
    let (mut directory, snapshot) = (synced(&listing(0..10)), listing(1..10));
    directory.users.get_mut(&id(1)).unwrap().mark = None;
    let stored = directory.beside(&snapshot);
    assert_eq!(Vec::from_iter(stored.users.kept.keys().cloned()), [id(0), id(1)]);
    assert_eq!(Plan::new(&stored, false).report(0).applied.users.unchanged, 9);
}
