//! A token's whole life: how long it may last, idleness, finders, and who is told.

mod ends;
pub mod webhooks;
