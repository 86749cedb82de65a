//! Everything that leans on how Pingora works inside, and not on what it promises.

pub mod request_line;
mod session;
mod stream_traits;

pub use session::{
    asks_to_close, body_error, buffered_stream, has_too_many_headers, take_head,
    write_informational,
};
