//! imports

pub fn run() {}
