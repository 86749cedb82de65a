//! One copy of each id, where hundreds of thousands of memberships repeat them.

use std::hash::Hash;

pub struct Interner<T>(foldhash::HashSet<T>);

impl<T: Clone + Eq + Hash> Interner<T> {
    pub fn new() -> Self {
        Self(Default::default())
    }

    pub fn share(&mut self, id: T) -> T {
        if let Some(shared) = self.0.get(&id) {
            return shared.clone();
        }
        self.0.insert(id.clone());
        id
    }
}
