//! imported_keys
