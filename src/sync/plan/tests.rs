use std::ops::Range;

use super::*;
use crate::store::Marked;
use crate::sync::snapshot::Listed;

fn id(number: usize) -> UserId {
    number.to_string().parse().unwrap()
}

fn listing(numbers: Range<usize>) -> Snapshot {
    let users = numbers.map(|number| (id(number), Listed::default())).collect();
    Snapshot { users: Some(users), ..Default::default() }
}

/// Plans, and does to `stored` what the plan says of users.
fn sync(snapshot: &Snapshot, stored: &mut StoredDirectory, force: bool) -> Report {
    let plan = Plan::new(snapshot, stored, force);
    stored.users.retain(|id, _| !plan.users.deleted.contains(id));
    for (id, change) in &plan.users.changes {
        stored.users.entry(id.clone()).or_insert(change.new.clone().into()).record =
            change.new.clone();
    }
    for (id, mark) in &plan.users.marks {
        stored.users.entry(id.clone()).and_modify(|user| user.mark = Some(mark.clone()));
    }
    assert!(Plan::new(snapshot, stored, force).is_empty(), "a second run has nothing to write");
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
        let users = [(id(0), Listed { row, created: Some(text.into()) })];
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
    let plan = Plan::new(&listing(0..2), &synced(&listing(0..1)), false);
    assert!(!plan.is_outdated_by(&[ChangedRecord::User(id(0))]));
    assert!(plan.is_outdated_by(&[ChangedRecord::User(id(1))]));
    assert!(plan.is_outdated_by(&[ChangedRecord::Everything]));
}
