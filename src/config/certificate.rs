//! The few facts in an X.509 certificate (RFC 5280, 4.1) that rustls reads but does not hand out.

use rustls::CertificateError;
use rustls::pki_types::UnixTime;

const COMMON_NAME: &[u8] = &[0x55, 4, 3];
const ALTERNATIVE_NAMES: &[u8] = &[0x55, 0x1d, 17];
const NAME_CONSTRAINTS: &[u8] = &[0x55, 0x1d, 30];
const PURPOSES: &[u8] = &[0x55, 0x1d, 37];
const SERVER_PURPOSE: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 1];
const VERSION_TAG: u8 = 0xa0;
const EXTENSIONS_TAG: u8 = 0xa3;

pub(super) struct Certificate<'a> {
    validity: &'a [u8],
    subject: &'a [u8],
    extensions: &'a [u8],
}

impl<'a> Certificate<'a> {
    pub fn read(der: &'a [u8]) -> Option<Self> {
        let signed = contents(contents(der).next()?).next()?;
        let mut fields = elements(signed).skip_while(|(tag, _)| *tag == VERSION_TAG);
        // The serial number, the signature's algorithm and the issuer come first.
        let ((_, validity), (_, subject)) = (fields.nth(3)?, fields.next()?);
        let extensions = match fields.find(|(tag, _)| *tag == EXTENSIONS_TAG) {
            Some((_, wrapped)) => contents(wrapped).next()?,
            None => &[],
        };
        Some(Self { validity, subject, extensions })
    }

    /// Whether its dates and purposes let a server use it now.
    pub fn check_for_serving(&self, now: UnixTime) -> Result<(), CertificateError> {
        let mut dates = contents(self.validity).map(seconds);
        let (Some(Some(from)), Some(Some(until))) = (dates.next(), dates.next()) else {
            return Err(CertificateError::BadEncoding);
        };
        let serves = |list| contents(list).flat_map(contents).any(|id| id == SERVER_PURPOSE);
        match i64::try_from(now.as_secs()).unwrap_or(i64::MAX) {
            now if now < from => Err(CertificateError::NotValidYet),
            now if now > until => Err(CertificateError::Expired),
            _ if self.extension(PURPOSES).is_none_or(serves) => Ok(()),
            _ => Err(CertificateError::InvalidPurpose),
        }
    }

    /// The common name stands for the host only where there are no alternative names.
    pub fn has_only_the_name(&self, host: &str) -> bool {
        let attributes = contents(self.subject).flat_map(contents);
        let name = attributes.filter_map(|pair| value_of(pair, COMMON_NAME)).last();
        self.extension(ALTERNATIVE_NAMES).is_none()
            && name.is_some_and(|name| name.eq_ignore_ascii_case(host.as_bytes()))
    }

    pub fn constrains_names(&self) -> bool {
        self.extension(NAME_CONSTRAINTS).is_some()
    }

    fn extension(&self, id: &[u8]) -> Option<&'a [u8]> {
        contents(self.extensions).find_map(|extension| value_of(extension, id))
    }
}

/// The last element of a sequence that begins with the object identifier `id`.
fn value_of<'a>(sequence: &'a [u8], id: &[u8]) -> Option<&'a [u8]> {
    let mut fields = contents(sequence);
    fields.next().filter(|first| *first == id).and(fields.last())
}

/// A year of two digits lies from 1950 to 2049.
fn seconds(time: &[u8]) -> Option<i64> {
    let century = match time {
        [b'5'..=b'9', ..] if time.len() == 13 => "19",
        _ if time.len() == 13 => "20",
        _ => "",
    };
    let time = format!("{century}{}", std::str::from_utf8(time).ok()?);
    let (date, clock) = time.split_at_checked("YYYYMMDD".len())?;
    let time: jiff::civil::DateTime =
        format!("{date}T{}", clock.strip_suffix('Z')?).parse().ok()?;
    Some(time.duration_since(jiff::civil::date(1970, 1, 1).at(0, 0, 0, 0)).as_secs())
}

fn contents(der: &[u8]) -> impl Iterator<Item = &[u8]> {
    elements(der).map(|(_, content)| content)
}

/// The tag and content of each DER element, up to the first that is malformed.
fn elements(mut der: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let (&[tag, first], rest) = der.split_first_chunk()?;
        let (length, rest) = match first {
            0..=0x7f => (usize::from(first), rest),
            0x81..=0x83 => {
                let (digits, rest) = rest.split_at_checked(usize::from(first - 0x80))?;
                (digits.iter().fold(0, |sum, digit| sum << 8 | usize::from(*digit)), rest)
            }
            _ => return None,
        };
        let content;
        (content, der) = rest.split_at_checked(length)?;
        Some((tag, content))
    })
}
