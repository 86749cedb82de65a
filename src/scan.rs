//! Testing each byte of a short text, many at a time. The compiler does that by itself only for long
//! texts, and a request is made of dozens of short ones.

/// `test` must have no branch: join its parts with `|` and `&`.
#[inline]
pub fn all_bytes(text: impl AsRef<[u8]>, test: impl Fn(u8) -> bool) -> bool {
    let text = text.as_ref();
    let passes = |block: &[u8]| block.iter().fold(true, |all, byte| all & test(*byte));
    // The last block overlaps the one before, so no remainder is left.
    if let Some(last) = text.last_chunk::<16>() {
        text.as_chunks::<16>().0.iter().all(|block| passes(block)) && passes(last)
    } else if let Some((first, last)) = text.first_chunk::<8>().zip(text.last_chunk::<8>()) {
        passes(first) & passes(last)
    } else {
        text.iter().all(|byte| test(*byte))
    }
}

#[inline]
pub fn is_within(byte: u8, first: u8, last: u8) -> bool {
    byte.wrapping_sub(first) <= last - first
}

#[inline]
pub fn is_digit(byte: u8) -> bool {
    is_within(byte, b'0', b'9')
}

#[inline]
pub fn is_letter(byte: u8) -> bool {
    is_within(byte | 0x20, b'a', b'z')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_wrong_byte_is_found_wherever_it_stands() {
        for length in 0..70 {
            assert!(all_bytes(vec![b'7'; length], is_digit));
            for at in 0..length {
                let mut text = vec![b'7'; length];
                text[at] = b'x';
                assert!(!all_bytes(text, is_digit), "{at} of {length}");
            }
        }
    }

    #[test]
    fn the_classes_are_those_of_ascii() {
        for byte in 0..=u8::MAX {
            assert_eq!(is_letter(byte), byte.is_ascii_alphabetic());
            assert_eq!(is_digit(byte), byte.is_ascii_digit());
        }
    }
}
