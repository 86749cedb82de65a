//! Which records sync owns.
