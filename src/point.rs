//! A place in a volume's history, as people type it.

use crate::{
    Error, Result,
    error::err,
    options::{check_name, duration},
};
use jiff::{Timestamp, civil::DateTime, tz::Offset};
use std::{fmt, str::FromStr, time::Duration};

/// A version, a tag or a time.
///
/// A time means the newest version whose last transaction committed at or before it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Point {
    /// A version's number.
    Version(u64),
    /// A tag's name.
    Tag(String),
    /// Milliseconds since 1970.
    Time(i64),
    /// This long before it is used.
    Ago(Duration),
}

impl FromStr for Point {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        check_name(text)
            .map_err(|_| err!(Invalid, "a point is a version, a tag or a time, of 1 to 1024 bytes"))?;
        let plain = text.trim().to_ascii_lowercase();
        if !plain.is_empty() && plain.bytes().all(|byte| byte.is_ascii_digit()) {
            return Ok(Self::Version(plain.parse().unwrap_or(u64::MAX)));
        }
        if plain == "now" {
            return Ok(Self::Ago(Duration::ZERO));
        }
        if let Some(span) = plain.strip_suffix(" ago") {
            let one = span.strip_prefix("an ").or(span.strip_prefix("a ")).map(|unit| format!("1 {unit}"));
            return duration(one.as_deref().unwrap_or(span)).map(Self::Ago);
        }
        if let Some(time) = parse_time(&plain) {
            return Ok(Self::Time(time.as_millisecond()));
        }
        Ok(Self::Tag(text.to_owned()))
    }
}

/// A time with no offset is UTC, as in SQLite. A date is its first instant.
fn parse_time(text: &str) -> Option<Timestamp> {
    // The library also takes forms such as `20260301T12`, which are better left to tags.
    text.as_bytes().get(4).filter(|&&byte| byte == b'-')?;
    let text = text.strip_suffix(" utc").unwrap_or(text).replace(" +", "+").replace(" -", "-");
    text.parse().ok().or_else(|| Offset::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok())
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version(version) => version.fmt(f),
            Self::Tag(tag) => tag.fmt(f),
            Self::Time(ms) => format_time(*ms).fmt(f),
            Self::Ago(span) => write!(f, "{}ms ago", span.as_millis()),
        }
    }
}

/// RFC 3339 in UTC, to the millisecond. It sorts as text, and parses back as a point.
pub(crate) fn format_time(ms: i64) -> String {
    format!("{:.3}", Timestamp::from_millisecond(ms).unwrap_or(Timestamp::UNIX_EPOCH))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn points_parse_as_people_type_them() {
        let noon = Point::Time(1_772_366_400_000);
        for text in
            ["2026-03-01T12:00:00Z", "2026-03-01 12:00:00", "2026-03-01 14:00 +02:00", "2026-03-01 12:00 UTC"]
        {
            assert_eq!(text.parse::<Point>().unwrap(), noon, "{text}");
        }
        let cases = [
            ("2026-03-01", Point::Time(1_772_323_200_000)),
            ("5 minutes ago", Point::Ago(Duration::from_secs(300))),
            ("an hour ago", Point::Ago(Duration::from_secs(3600))),
            (" 12 ", Point::Version(12)),
            ("v1.2", Point::Tag("v1.2".into())),
            ("2026-03-01-release", Point::Tag("2026-03-01-release".into())),
            (&noon.to_string(), noon.clone()),
        ];
        for (text, point) in cases {
            assert_eq!(text.parse::<Point>().unwrap(), point, "{text}");
        }
        assert!("5 minuets ago".parse::<Point>().is_err());
    }
}
