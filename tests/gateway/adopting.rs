//! adopting
