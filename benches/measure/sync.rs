//! sync

pub fn run() {}
