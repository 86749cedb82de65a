//! Bytes to text, however an editor saved them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::string_types::{Invalid, invalid};

pub fn read_text(path: &Path, max_mib: u64) -> Result<String, Invalid> {
    decode(&read_bytes(path, max_mib)?).map_err(|error| invalid!("{}: {error}", path.display()))
}

pub fn read_stdin(max_mib: u64) -> Result<String, Invalid> {
    let (limit, mut bytes) = (max_mib << 20, Vec::new());
    let read = std::io::stdin().take(limit + 1).read_to_end(&mut bytes);
    if read.map_err(|error| invalid!("cannot read stdin: {error}"))? as u64 > limit {
        return Err(invalid!("stdin is larger than the limit of {max_mib} MiB"));
    }
    decode(&bytes).map_err(|error| invalid!("stdin: {error}"))
}

pub fn read_bytes(path: &Path, max_mib: u64) -> Result<Vec<u8>, Invalid> {
    let name = path.display();
    let limit = max_mib << 20;
    let unreadable = |error| invalid!("cannot read {name}: {error}");
    let file = File::open(path).map_err(unreadable)?;
    // A pipe has no length, and so is measured by reading it.
    let (length, mut bytes) = (file.metadata().map_or(0, |about| about.len()), Vec::new());
    if length <= limit {
        bytes.reserve(length as usize + 1);
        file.take(limit + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    }
    if length.max(bytes.len() as u64) > limit {
        return Err(invalid!("{name} is larger than the limit of {max_mib} MiB"));
    }
    Ok(bytes)
}

/// Takes UTF-8 and UTF-16, with or without a byte-order mark, and any kind of line end.
pub fn decode(bytes: &[u8]) -> Result<String, Invalid> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    // A legacy code page cannot be told from another, and a wrong guess would change an id.
    if damaged || text.contains('\0') {
        let line = text.lines().position(|line| line.contains(['\u{fffd}', '\0'])).unwrap_or(0) + 1;
        return Err(invalid!("line {line} is not {} text; save it as UTF-8", encoding.name()));
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_and_line_ends_go_and_a_legacy_code_page_is_refused() {
        assert_eq!(decode(b"\xef\xbb\xbfa\r\nb").unwrap(), "a\nb");
        assert_eq!(decode(b"a\0\r\0b\0").unwrap(), "a\nb");
        assert!(decode(b"a\ncaf\xe9").unwrap_err().0.starts_with("line 2 "));
    }
}
