//! `[sync]`, against real databases, and the audit log of directory changes.

pub mod app;
mod audit;
mod bad_input;
mod changes;
mod column_types;
mod fleet;
mod memory;
mod sessions;
mod sign_ins;
