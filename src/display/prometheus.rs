//! Prometheus's text format.

use std::fmt::Write;

/// Adds a metric to `text`. `kind` is `gauge` or `counter`, and each sample has its [`labels`].
pub(crate) fn metric(
    text: &mut String,
    name: &str,
    kind: &str,
    help: &str,
    samples: impl IntoIterator<Item = (String, f64)>,
) {
    let _ = writeln!(text, "# HELP {name} {help}.\n# TYPE {name} {kind}");
    samples.into_iter().for_each(|(labels, value)| _ = writeln!(text, "{name}{labels} {value}"));
}

pub(crate) fn labels(pairs: &[(&str, &str)]) -> String {
    let escape = |value: &str| value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
    let pairs: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}=\"{}\"", escape(value))).collect();
    format!("{{{}}}", pairs.join(","))
}
