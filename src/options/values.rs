//! The values that options take, as people type them.

use crate::{Error, Result, error::err, store::Hedge};
use jiff::{Span, SpanRelativeTo};
use std::{str::FromStr, time::Duration};

const MAX_DURATION: Duration = Duration::from_secs(1000 * 365 * 86_400);
const MIN_CACHE_BYTES: u64 = 1_000_000;

/// When a database pushes and pulls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SyncMode {
    /// In the background.
    Auto,
    /// Only on command.
    Manual,
    /// A commit returns once the remote has it.
    Commit,
}

impl FromStr for SyncMode {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "manual" => Ok(Self::Manual),
            "commit" => Ok(Self::Commit),
            _ => Err(err!(Invalid, "{} is not auto, manual or commit", quote(text))),
        }
    }
}

/// What becomes of new writes once a database has diverged. Either way, the earlier ones are saved to a fork.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnDiverge {
    /// They go on, and replicate to that fork.
    Fork,
    Refuse,
}

impl FromStr for OnDiverge {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.trim().to_ascii_lowercase().as_str() {
            "fork" => Ok(Self::Fork),
            "refuse" => Ok(Self::Refuse),
            _ => Err(err!(Invalid, "{} is not fork or refuse", quote(text))),
        }
    }
}

/// How much history garbage collection keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retain {
    /// Whatever is needed to open the database at any time this far back.
    For(Duration),
    /// All of it.
    Forever,
}

impl Retain {
    pub(crate) fn to_ms(self) -> u64 {
        match self {
            Self::For(duration) => duration.as_millis().try_into().unwrap_or(u64::MAX),
            Self::Forever => u64::MAX,
        }
    }

    /// What a commit records, or the default of seven days.
    pub(crate) fn from_ms(recorded: Option<u64>) -> Self {
        match recorded {
            None => Self::For(Duration::from_secs(7 * 86_400)),
            Some(u64::MAX) => Self::Forever,
            Some(ms) => Self::For(Duration::from_millis(ms)),
        }
    }
}

impl FromStr for Retain {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if text.trim().eq_ignore_ascii_case("forever") {
            Ok(Self::Forever)
        } else {
            duration(text).map(Self::For)
        }
    }
}

/// A number with a unit, or 0. A bare number is refused, since `retain=7` could mean several things.
pub(crate) fn duration(text: &str) -> Result<Duration> {
    let plain = text.trim().to_ascii_lowercase();
    let parsed = || {
        if plain == "0" {
            return Some(Duration::ZERO);
        }
        let span: Span = plain.parse().ok()?;
        // A month is 30 days and a year 365, as near as a period of retention needs.
        let days = i64::from(span.get_years()) * 365 + i64::from(span.get_months()) * 30;
        let rest = span.years(0).months(0).to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
        Some(Duration::try_from(rest).ok()? + Duration::from_secs(u64::try_from(days).ok()? * 86_400))
    };
    let parsed = parsed().filter(|&duration| duration <= MAX_DURATION);
    parsed.ok_or_else(|| err!(Invalid, "{} is not a duration such as 500ms, 30s, 5m, 12h or 7d", quote(text)))
}

pub(crate) fn positive_duration(text: &str) -> Result<Duration> {
    let duration = duration(text)?;
    if duration < Duration::from_millis(1) {
        Err(err!(Invalid, "it must be at least 1ms"))
    } else {
        Ok(duration)
    }
}

pub(crate) fn size(text: &str) -> Result<u64> {
    let plain = text.trim().to_ascii_lowercase();
    let (number, unit) =
        plain.split_at(plain.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(plain.len()));
    let unit = unit.trim().trim_end_matches('b');
    let (unit, step) = unit.strip_suffix('i').map_or((unit, 1000_f64), |unit| (unit, 1024.0));
    let power = ["", "k", "m", "g", "t"].iter().position(|&known| known == unit);
    match number
        .parse::<f64>()
        .ok()
        .zip(power)
        .map(|(number, power)| (number * step.powi(power as i32)) as u64)
    {
        Some(bytes) if bytes >= MIN_CACHE_BYTES => Ok(bytes),
        Some(_) => Err(err!(Invalid, "it must be at least 1MB")),
        None => Err(err!(Invalid, "{} is not a size such as 20MB or 2GiB", quote(text))),
    }
}

pub(super) fn switch(text: &str) -> Result<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "on" | "true" | "yes" | "1" => Ok(true),
        "off" | "false" | "no" | "0" => Ok(false),
        _ => Err(err!(Invalid, "{} is not on or off", quote(text))),
    }
}

pub(super) fn author(text: &str) -> Result<&str> {
    const MOST_BYTES: usize = 200;
    if text.is_empty() || text.len() > MOST_BYTES || text.chars().any(char::is_control) {
        return Err(err!(Invalid, "an author is one line of 1 to {MOST_BYTES} bytes"));
    }
    Ok(text)
}

pub(super) fn hedge(text: &str) -> Result<Hedge> {
    match text.trim().to_ascii_lowercase().as_str() {
        "off" => Ok(Hedge::Off),
        "auto" => Ok(Hedge::Auto),
        _ => positive_duration(text)
            .map(Hedge::After)
            .map_err(|error| error.context("it is not auto or off, and")),
    }
}

/// `none`, or what `parse` accepts.
pub(super) fn optional<T>(text: &str, parse: fn(&str) -> Result<T>) -> Result<Option<T>> {
    if text.trim().eq_ignore_ascii_case("none") { Ok(None) } else { parse(text).map(Some) }
}

/// A folder that exists, with its links resolved as a database's are.
pub(super) fn folder(path: &std::path::Path) -> Result<std::path::PathBuf> {
    let resolved = path.canonicalize().ok().filter(|path| path.is_dir());
    resolved.ok_or_else(|| err!(Invalid, "{} is not a folder", path.display()))
}

/// Checks the name of a volume or a tag.
pub(crate) fn check_name(name: &str) -> Result<()> {
    const MAX_BYTES: usize = 1024;
    if name.is_empty() || name.len() > MAX_BYTES {
        return Err(err!(Invalid, "a name has from 1 to {MAX_BYTES} bytes"));
    }
    Ok(())
}

/// Quotes a bad value, unless it is long enough to be a misplaced secret.
fn quote(text: &str) -> String {
    if text.len() <= 24 { format!("{text:?}") } else { "the value".into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_and_sizes_parse_as_people_write_them() {
        let durations =
            [("0", 0), ("250ms", 250), ("1.5s", 1500), ("2 Minutes", 120_000), ("1h30m", 5_400_000)];
        for (text, ms) in durations.into_iter().chain([("7d", 604_800_000), ("1mo", 2_592_000_000)]) {
            assert_eq!(duration(text).unwrap(), Duration::from_millis(ms), "{text}");
        }
        for (text, bytes) in
            [("20MB", 20_000_000), ("1.5 GiB", 3 << 29), ("2m", 2_000_000), ("4000000", 4_000_000)]
        {
            assert_eq!(size(text).unwrap(), bytes, "{text}");
        }
        assert!(["7", "-1s", "soon", "", "9999y"].iter().all(|text| duration(text).is_err()));
        assert!(["big", "-5MB", "20XB", "", "10"].iter().all(|text| size(text).is_err()));
    }
}
