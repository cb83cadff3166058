//! `graft usage`: what a volume stores.

use super::{
    output::{self, Report, bytes, count},
    target::Target,
};
use crate::Result;

pub(super) fn run(target: &Target) -> Result<Report> {
    let usage = target.visit()?.usage().wait()?;
    let rows = [
        ("stored", Some(format!("{} in {}", bytes(usage.stored_bytes), count(usage.objects, "object")))),
        ("live", Some(format!("{}, for the newest version", bytes(usage.live_bytes)))),
        (
            "shared",
            (usage.shared_bytes > 0)
                .then(|| format!("{}, stored by other volumes", bytes(usage.shared_bytes))),
        ),
        ("protected", Some(if usage.protected { "yes" } else { "no" }.into())),
    ];
    Report::new(
        usage,
        output::table(rows.into_iter().filter_map(|(label, value)| Some([label.into(), value?]))),
    )
}
