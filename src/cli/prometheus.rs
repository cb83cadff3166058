//! What `graft health` has found, in Prometheus's text format.

use crate::{
    display::prometheus::{labels, metric},
    report::{Health, Problem},
};
use std::collections::BTreeMap;

type Gauge = (&'static str, &'static str, fn(&Health) -> Option<f64>);

const GAUGES: [Gauge; 7] = [
    ("volume_healthy", "1 if the volume has no problem", |volume| Some(u8::from(volume.ok).into())),
    ("lag_seconds", "The age of the oldest unpushed transaction", |volume| Some(volume.lag_seconds)),
    ("unpushed_transactions", "The transactions that the volume lacks", |volume| {
        Some(volume.unpushed as f64)
    }),
    ("version", "The newest version in the remote", |volume| {
        volume.newest.time_ms.map(|_| volume.newest.version as f64)
    }),
    ("last_write_timestamp_seconds", "When that version was written", |volume| {
        volume.newest.time_ms.map(|ms| ms as f64 / 1e3)
    }),
    ("conditional_writes", "0 if the remote has conditional=off", |volume| {
        Some(u8::from(volume.conditional).into())
    }),
    ("rescue_forks", "The rescue forks of the volume", |volume| Some(volume.rescue_forks.len() as f64)),
];

/// `problems` are all that there are, of `volumes` or of the remote as a whole.
pub(super) fn metrics(volumes: &[Health], problems: &[Problem]) -> String {
    let mut text = String::new();
    gauge(
        &mut text,
        "healthy",
        "1 if there is no problem at all",
        [(String::new(), u8::from(problems.is_empty()).into())],
    );
    let mut counts = BTreeMap::new();
    problems.iter().for_each(|problem| *counts.entry(problem.kind).or_insert(0.0) += 1.0);
    let counts =
        counts.into_iter().map(|(kind, count)| (format!("{{kind={}}}", serde_json::json!(kind)), count));
    gauge(&mut text, "problems", "The problems of each kind that has any", counts);
    for (name, help, read) in GAUGES {
        let samples =
            volumes.iter().filter_map(|volume| Some((labels(&[("name", &volume.name)]), read(volume)?)));
        gauge(&mut text, name, help, samples);
    }
    text
}

fn gauge(text: &mut String, name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) {
    metric(text, &format!("graft_{name}"), "gauge", help, samples);
}
