//! The app's word on a user, an organization or a board. A field is None where the query lacks its
//! column, and a bad value gives way to the one that allows least.

use super::fields::{Fields, present};
use crate::directory::{
    Billing, Board, Organization, OrganizationId, Role, Status, User, Visibility,
};
use crate::limit::{Limit, Quotas};
use crate::policy::Rules;
use crate::string_types::{Invalid, invalid};

pub trait RecordRow: PartialEq + Sized {
    const QUERY: &'static str;
    /// Besides `id`.
    const COLUMNS: &'static [&'static str];

    fn read(fields: &mut Fields<'_>, rules: &Rules) -> Self;

    /// What stands when two rows have one id. Their order must not matter. They are of the same
    /// record unless `created` differs.
    fn disputed(&self, other: &Self, is_same_record: bool) -> Self;
}

#[derive(Debug, Default, PartialEq)]
pub struct UserRow {
    pub email: Option<Option<String>>,
    pub name: Option<Option<String>>,
    pub status: Option<Status>,
    pub role: Option<Role>,
    pub is_bad: bool,
    pub rate_limit: Option<Option<Limit>>,
    pub quota: QuotaCell,
}

impl RecordRow for UserRow {
    const QUERY: &'static str = "users";
    const COLUMNS: &'static [&'static str] =
        &["email", "name", "status", "role", "rate_limit", "quota", "created"];

    fn read(fields: &mut Fields<'_>, rules: &Rules) -> Self {
        Self {
            email: fields.email(),
            name: fields.name(),
            status: fields.read("status", Status::Inactive, status),
            // The default role is allowed to be undefined: it then holds nothing.
            role: fields
                .read("role", Role::default(), |text| match text.map(str::trim) {
                    None | Some("member") => Ok(Role::default()),
                    text => known_role(text, rules),
                })
                .map(|role| rules.shared_role(role)),
            // Before the plan, whose fault takes nothing away.
            is_bad: fields.first_fault().is_some(),
            rate_limit: plan(fields),
            quota: QuotaCell::read(fields),
        }
    }

    fn disputed(&self, other: &Self, is_same_record: bool) -> Self {
        let quota = self.quota.disputed(&other.quota);
        let rights = |row: &Self| (row.status, row.role.clone(), row.is_bad);
        if !is_same_record || self.is_bad || rights(self) != rights(other) {
            return Self { is_bad: true, quota, ..Self::default() };
        }
        let email = agreed(&self.email, &other.email, None);
        Self { email, status: self.status, role: self.role.clone(), quota, ..Self::default() }
    }
}

impl UserRow {
    pub fn over(&self, user: User) -> User {
        User {
            id: user.id,
            email: self.email.clone().unwrap_or(user.email),
            name: self.name.clone().unwrap_or(user.name),
            status: self.status.unwrap_or(user.status),
            role: self.role.clone().unwrap_or(user.role),
            rate_limit: self.rate_limit.clone().unwrap_or(user.rate_limit),
            quota: self.quota.over(user.quota),
        }
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct OrganizationRow {
    pub name: Option<Option<String>>,
    pub rate_limit: Option<Option<Limit>>,
    pub quota: QuotaCell,
}

impl RecordRow for OrganizationRow {
    const QUERY: &'static str = "organizations";
    const COLUMNS: &'static [&'static str] = &["name", "rate_limit", "quota", "created"];

    fn read(fields: &mut Fields<'_>, _: &Rules) -> Self {
        Self { name: fields.name(), rate_limit: plan(fields), quota: QuotaCell::read(fields) }
    }

    fn disputed(&self, other: &Self, _: bool) -> Self {
        Self { quota: self.quota.disputed(&other.quota), ..Self::default() }
    }
}

impl OrganizationRow {
    pub fn over(&self, organization: Organization) -> Organization {
        Organization {
            id: organization.id,
            name: self.name.clone().unwrap_or(organization.name),
            rate_limit: self.rate_limit.clone().unwrap_or(organization.rate_limit),
            quota: self.quota.over(organization.quota),
        }
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct BoardRow {
    pub name: Option<Option<String>>,
    pub organization: Option<Option<OrganizationId>>,
    pub visibility: Option<Visibility>,
    pub billing: Option<Billing>,
    pub rate_limit: Option<Option<Limit>>,
    pub quota: QuotaCell,
}

impl RecordRow for BoardRow {
    const QUERY: &'static str = "boards";
    const COLUMNS: &'static [&'static str] =
        &["name", "organization", "visibility", "billing", "rate_limit", "quota", "created"];

    fn read(fields: &mut Fields<'_>, _: &Rules) -> Self {
        Self {
            name: fields.name(),
            organization: fields
                .read("organization", None, |text| text.map(str::parse).transpose()),
            visibility: fields.read("visibility", Visibility::Private, |text| match text {
                None | Some("false") => Ok(Visibility::Private),
                Some("true") => Ok(Visibility::Public),
                Some(text) => word(text),
            }),
            billing: fields.read("billing", Billing::Restricted, |text| {
                text.map_or(Ok(Billing::Active), word)
            }),
            rate_limit: plan(fields),
            quota: QuotaCell::read(fields),
        }
    }

    fn disputed(&self, other: &Self, _: bool) -> Self {
        Self {
            name: None,
            rate_limit: None,
            quota: self.quota.disputed(&other.quota),
            organization: agreed(&self.organization, &other.organization, None),
            visibility: agreed(&self.visibility, &other.visibility, Visibility::Private),
            billing: agreed(&self.billing, &other.billing, Billing::Restricted),
        }
    }
}

impl BoardRow {
    pub fn over(&self, board: Board) -> Board {
        Board {
            id: board.id,
            name: self.name.clone().unwrap_or(board.name),
            organization: self.organization.clone().unwrap_or(board.organization),
            visibility: self.visibility.unwrap_or(board.visibility),
            billing: self.billing.unwrap_or(board.billing),
            rate_limit: self.rate_limit.clone().unwrap_or(board.rate_limit),
            quota: self.quota.over(board.quota),
            implied: board.implied && self.organization.is_none(),
        }
    }
}

fn agreed<T: Clone + PartialEq>(one: &Option<T>, other: &Option<T>, least: T) -> Option<T> {
    if one == other { one.clone() } else { Some(least) }
}

pub fn known_role(text: Option<&str>, rules: &Rules) -> Result<Role, Invalid> {
    let role = present(text)?.trim().parse()?;
    rules.check_role(&role).map(|()| role)
}

/// NULL is no status: a CASE with no ELSE could mean either by it.
fn status(text: Option<&str>) -> Result<Status, Invalid> {
    match present(text)? {
        "true" => Ok(Status::Active),
        "false" => Ok(Status::Inactive),
        text => word(text),
    }
}

/// A number is not guessed at: in one app 0 is false, and in the next an enum's first value.
fn word<T: std::str::FromStr<Err = Invalid>>(text: &str) -> Result<T, Invalid> {
    text.parse().map_err(|error| invalid!("{error}; translate it with CASE"))
}

/// A bad value leaves the stored plan as it is.
fn plan(fields: &mut Fields<'_>) -> Option<Option<Limit>> {
    fields.read("rate_limit", None, |text| text.map(str::parse).transpose().map(Some)).flatten()
}

#[derive(Debug, Clone, Default, PartialEq)]
pub enum QuotaCell {
    #[default]
    NoColumn,
    /// NULL leaves it to `quota.owner`.
    Given(Option<Quotas>),
    Unreadable,
}

impl QuotaCell {
    fn read(fields: &mut Fields<'_>) -> Self {
        let given = |text: Option<&str>| text.map(str::parse).transpose().map(Self::Given);
        fields.read("quota", Self::Unreadable, given).unwrap_or_default()
    }

    fn disputed(&self, other: &Self) -> Self {
        if self == other { self.clone() } else { Self::Unreadable }
    }

    /// A value that cannot be read must never mean "unlimited".
    fn over(&self, stored: Option<Quotas>) -> Option<Quotas> {
        match self {
            Self::NoColumn => stored,
            Self::Given(quota) => quota.clone(),
            Self::Unreadable => stored.filter(|it| !it.is_off()).or_else(|| Some(Quotas::closed())),
        }
    }
}
