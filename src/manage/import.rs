//! Taking over keys that the app issued.
