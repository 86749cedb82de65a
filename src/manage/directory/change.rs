//! A record before and after a write.

use crate::directory::Role;
use crate::store::Membership;

#[derive(Debug)]
pub struct Change<T> {
    pub old: Option<T>,
    pub new: T,
}

#[derive(Debug)]
pub struct MemberChange {
    pub membership: Membership,
    pub from: Option<Role>,
    pub to: Option<Role>,
}
