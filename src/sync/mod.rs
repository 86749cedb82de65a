//! The directory from the app's own database, which is only ever read.
