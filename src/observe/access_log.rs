//! One line a request. It is written straight to the sink: a `tracing` event costs several times
//! as much, and this one is paid for on every request.

use std::cell::RefCell;
use std::io::Write;
use std::time::Duration;

use super::log::ON_TERMINAL;
use super::{Outcome, sink};
use crate::redact::redact;
use crate::time::Timestamp;
use crate::unescape::unescape;

pub struct AccessLine<'a> {
    pub at: Timestamp,
    pub request_id: &'a str,
    pub trace_id: Option<&'a str>,
    pub client: &'a str,
    pub method: &'a str,
    /// Without its query, which is where secrets stray.
    pub path: &'a [u8],
    pub route: &'a str,
    pub status: u16,
    pub outcome: Outcome,
    pub duration: Duration,
    pub auth_type: Option<&'a str>,
    pub token_id: Option<&'a str>,
    pub user_id: Option<&'a str>,
    pub cause: Option<&'a str>,
    /// The code of the error that observe mode waived.
    pub would_refuse: Option<&'a str>,
    /// How many lookups it needed, and how long it waited for them.
    pub lookups: Option<(usize, Duration)>,
    /// A secret to hide in the path, whatever it looks like.
    pub masked: Option<&'a str>,
}

thread_local! {
    /// Busy threads log many lines in each millisecond.
    static CLOCK: RefCell<(i64, String)> = const { RefCell::new((-1, String::new())) };
}

impl AccessLine<'_> {
    pub fn write(&self) {
        let decoded = unescape(self.path).bytes;
        let decoded = String::from_utf8_lossy(&decoded);
        let decoded = match self.masked {
            Some(secret) => decoded.replace(secret, "***").into(),
            None => decoded,
        };
        let path = redact(&decoded);
        let path = &path[..path.floor_char_boundary(1024)];
        let method = redact(self.method);
        let method = &method[..method.floor_char_boundary(32)];
        CLOCK.with_borrow_mut(|(millis, time)| {
            if std::mem::replace(millis, self.at.millis()) != *millis {
                *time = self.at.to_string();
            }
            sink::add_line(|line| match *ON_TERMINAL {
                true => self.as_text(line, time, method, path),
                false => self.as_json(line, time, method, path),
            });
        });
    }

    fn as_text(&self, line: &mut Vec<u8>, time: &str, method: &str, path: &str) {
        let Self { status, duration, client, request_id, .. } = self;
        let path = path.escape_debug();
        let _ = write!(
            line,
            "{time}  INFO {status} {method} {path} {duration:.1?} {client} {request_id}"
        );
        for detail in [self.trace_id, self.token_id, self.user_id, self.cause].into_iter().flatten()
        {
            let _ = write!(line, " {}", detail.escape_debug());
        }
        self.lookups.inspect(|(count, time)| _ = write!(line, " (lookups: {count} in {time:.1?})"));
        self.would_refuse.inspect(|code| _ = write!(line, " (would refuse: {code})"));
        line.push(b'\n');
    }

    fn as_json(&self, line: &mut Vec<u8>, time: &str, method: &str, path: &str) {
        // Text that we made ourselves needs no escaping.
        let mut own = |pieces: &[&str]| {
            pieces.iter().for_each(|piece| line.extend_from_slice(piece.as_bytes()))
        };
        own(&[r#"{"timestamp":""#, time, r#"","level":"INFO","message":"request""#]);
        own(&[r#","requestId":""#, self.request_id]);
        own(&[r#"","client":""#, self.client, r#"","outcome":""#, self.outcome.as_str()]);
        own(&[r#"","status":"#, itoa::Buffer::new().format(self.status)]);
        own(&[r#","durationUs":"#, itoa::Buffer::new().format(self.duration.as_micros() as u64)]);
        if let Some((count, time)) = self.lookups {
            own(&[r#","lookups":"#, itoa::Buffer::new().format(count)]);
            own(&[r#","lookupUs":"#, itoa::Buffer::new().format(time.as_micros() as u64)]);
        }
        for (key, value) in [
            (r#","authType":""#, self.auth_type),
            (r#","tokenId":""#, self.token_id),
            (r#","traceId":""#, self.trace_id),
        ] {
            value.inspect(|value| own(&[key, value, "\""]));
        }
        let foreign = [
            (r#","method":"#, Some(method)),
            (r#","path":"#, Some(path)),
            (r#","route":"#, Some(self.route)),
            (r#","userId":"#, self.user_id),
            (r#","cause":"#, self.cause),
            (r#","wouldRefuse":"#, self.would_refuse),
        ];
        for (key, value) in foreign.into_iter().filter(|(_, value)| value.is_some()) {
            line.extend_from_slice(key.as_bytes());
            let _ = serde_json::to_writer(&mut *line, &value);
        }
        line.extend_from_slice(b"}\n");
    }
}
