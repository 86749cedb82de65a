//! What the app's queries returned at one moment.

mod fields;
mod members;
mod rows;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::str::FromStr;

use fields::{Fields, Header};
use members::{ListedMembers, MemberListing};
use rows::RecordRow;
pub use rows::{BoardRow, OrganizationRow, UserRow};
use tokio::task::block_in_place;

use super::SyncError;
use super::app::{Cells, Reader};
use super::headroom::Headroom;
use super::report::BadRows;
use crate::config::sync::SyncSettings;
use crate::directory::{BoardId, Group, OrganizationId, RecordId, UserId};
use crate::policy::Rules;
use crate::store::{Mark, Membership};
use crate::string_types::Invalid;

const ATTEMPTS: usize = 3;

#[derive(Debug, Default, PartialEq)]
pub struct Listed<T> {
    pub row: T,
    pub created: Option<Box<str>>,
}

impl<T> Listed<T> {
    /// The mark of a record that is listed, and not due to be deleted.
    pub fn mark_over(&self, old: Mark) -> Mark {
        let created = self.created.clone().or(old.created);
        Mark { created, disabled: old.disabled, held_among: None, awaited: false }
    }
}

/// None where there is no query. The rows are boxed, since a map that grows in order is half empty.
pub type Records<K, T> = Option<BTreeMap<K, Box<Listed<T>>>>;

#[derive(Debug, Default)]
pub struct Snapshot {
    pub users: Records<UserId, UserRow>,
    pub organizations: Records<OrganizationId, OrganizationRow>,
    pub boards: Records<BoardId, BoardRow>,
    /// Those whose members have a query.
    pub groups: Vec<Group>,
    pub members: ListedMembers,
    pub bad_rows: BadRows,
}

/// The name of the query for a group's members, and of its column for the group's id.
pub fn member_query(group: Group) -> (&'static str, &'static str) {
    match group {
        Group::Organization => ("organization_members", "organization_id"),
        Group::Board => ("board_members", "board_id"),
    }
}

impl Snapshot {
    /// The copy of an id that `records` already hold, if they do.
    pub fn shared<K: Ord + Clone, T>(records: &Records<K, T>, id: K) -> K {
        let known = records.as_ref().and_then(|records| records.get_key_value(&id));
        known.map_or(id, |(known, _)| known.clone())
    }

    pub async fn read(settings: &SyncSettings, rules: &Rules) -> Result<Self, SyncError> {
        for _ in 0..ATTEMPTS {
            let reader = Reader::open(&settings.database).await?;
            let (bad_rows, headroom) = Default::default();
            let mut reading = Reading { reader, rules, bad_rows, headroom };
            let snapshot = reading.everything(settings).await;
            let is_stale = reading.reader.missed_a_rewrite().await;
            reading.reader.close().await;
            let snapshot = snapshot?;
            let place = settings.database.to_string();
            if !is_stale.map_err(|cause| SyncError::Unreachable { place, cause })? {
                return Ok(snapshot);
            }
        }
        let cause = "its tables were rewritten during each of three readings".into();
        Err(SyncError::Unreachable { place: settings.database.to_string(), cause })
    }
}

struct Reading<'a> {
    reader: Reader,
    rules: &'a Rules,
    bad_rows: BadRows,
    headroom: Headroom,
}

impl Reading<'_> {
    async fn everything(&mut self, settings: &SyncSettings) -> Result<Snapshot, SyncError> {
        let mut snapshot = Snapshot {
            users: self.records(settings.users.as_deref()).await?,
            organizations: self.records(settings.organizations.as_deref()).await?,
            boards: self.records(settings.boards.as_deref()).await?,
            ..Default::default()
        };
        let mut members = MemberListing::default();
        for (group, query) in [
            (Group::Organization, &settings.organization_members),
            (Group::Board, &settings.board_members),
        ] {
            if let Some(query) = query {
                snapshot.groups.push(group);
                self.members(group, query, &snapshot.users, &mut members).await?;
            }
        }
        if !snapshot.groups.is_empty() {
            Headroom::reserve(members.bytes_to_finish(), "sorting", "the memberships")?;
            snapshot.members = block_in_place(|| members.finish());
        }
        Ok(Snapshot { bad_rows: std::mem::take(&mut self.bad_rows), ..snapshot })
    }

    async fn records<K, T>(&mut self, query: Option<&str>) -> Result<Records<K, T>, SyncError>
    where
        K: FromStr<Err = Invalid> + Ord + Clone + Send,
        T: RecordRow + Send,
    {
        let Some(query) = query else { return Ok(None) };
        let (mut records, rules) = (BTreeMap::<K, Box<Listed<T>>>::new(), self.rules);
        let failed = |cause| SyncError::Query { query: T::QUERY, cause };
        let header = self.header(query, &["id"], T::COLUMNS).await.map_err(failed)?;
        self.rows(T::QUERY, query, &header, |fields| {
            let Some(id) = fields.required("id") else { return };
            let created = created(fields);
            let listed = Box::new(Listed { row: T::read(fields, rules), created });
            match records.entry(id) {
                Entry::Vacant(entry) => drop(entry.insert(listed)),
                // A join repeats rows.
                Entry::Occupied(entry) if *entry.get() == listed => {}
                Entry::Occupied(mut entry) => {
                    fields.fault("another row has this id, and other values");
                    let is_same_record = entry.get().created == listed.created;
                    entry.insert(Box::new(Listed {
                        row: entry.get().row.disputed(&listed.row, is_same_record),
                        created: listed.created.filter(|_| is_same_record),
                    }));
                }
            }
        })
        .await?;
        if header.position("created").is_some() && !self.reader.is_in_utc() {
            // Its text is compared from run to run, so it must not follow the database's time zone.
            let mut zoned = BTreeSet::new();
            zoned.extend(records.iter().filter(|it| it.1.created.is_some()).map(|it| it.0.clone()));
            let mut note = |cells: &dyn Cells| {
                let mut fields = Fields::new(&header, cells);
                if let Some((id, created)) = fields.required::<K>("id").zip(created(&mut fields))
                    && zoned.remove(&id)
                {
                    records.entry(id).and_modify(|listed| listed.created = Some(created));
                }
            };
            self.reader.each_in_utc(query, &mut note).await.map_err(failed)?;
            for id in zoned {
                records.entry(id).and_modify(|listed| listed.created = None);
            }
        }
        Ok(Some(records))
    }

    async fn members(
        &mut self,
        group: Group,
        query: &str,
        users: &Records<UserId, UserRow>,
        members: &mut MemberListing,
    ) -> Result<(), SyncError> {
        let ((name, id_column), rules) = (member_query(group), self.rules);
        let header = self.header(query, &[id_column, "user_id", "role"], &[]).await;
        let header = header.map_err(|cause| SyncError::Query { query: name, cause })?;
        self.rows(name, query, &header, |fields| {
            let Some(id) = fields.required::<RecordId>(id_column) else { return };
            let Some(user) = fields.required::<UserId>("user_id") else { return };
            let role = fields.read("role", None, |text| rows::known_role(text, rules).map(Some));
            let membership = Membership { group, id, user: Snapshot::shared(users, user) };
            if !members.add(membership, role.flatten()) {
                fields.fault("another row gives this member another role");
            }
        })
        .await
    }

    async fn header(
        &mut self,
        query: &str,
        required: &[&'static str],
        optional: &[&'static str],
    ) -> Result<Header, String> {
        let columns = self.reader.columns(query).await?;
        let mut header = Header::new(&columns, required, optional).map_err(|error| error.0)?;
        header.booleans = self.reader.booleans_in_union(query).await?;
        Ok(header)
    }

    /// Runs a query, and names each row in which `take` finds a fault.
    async fn rows(
        &mut self,
        name: &'static str,
        query: &str,
        header: &Header,
        mut take: impl FnMut(&mut Fields<'_>) + Send,
    ) -> Result<(), SyncError> {
        let failed = |cause| SyncError::Query { query: name, cause };
        let (mut number, mut fits) = (0, Ok(()));
        let read = self
            .reader
            .each(query, &mut |cells| {
                // A query cannot be stopped midway, so its other rows are let go by.
                if fits.is_err() {
                    return;
                }
                (number, fits) = (number + 1, self.headroom.row(name));
                let mut fields = Fields::new(header, cells);
                take(&mut fields);
                if let Some(fault) = fields.first_fault() {
                    self.bad_rows
                        .add(format_args!("sync.{name}: {}: {fault}", fields.label(number)));
                }
            })
            .await;
        fits.and(read.map_err(failed))
    }
}

fn created(fields: &mut Fields<'_>) -> Option<Box<str>> {
    fields.read("created", None, |text| Ok(text.map(Into::into))).flatten()
}
