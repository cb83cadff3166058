//! `graft doctor`: trying each thing that Graft needs, and saying how to fix what fails.

use super::{
    conformance,
    output::{self, Report},
    shell,
    target::Target,
};
use crate::{
    ErrorKind, Result,
    format::keys,
    kernel::block_on,
    platform::files::is_on_same_disk,
    report::{Problem, ProblemKind},
    store::{Access, Location, NO_CERTIFICATES, Remote},
};
use serde::Serialize;
use serde_json::json;
use std::{process::ExitCode, time::Duration};

const TIMED_READS: usize = 5;
const SLOW: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Verdict {
    Ok,
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    result: Verdict,
    detail: String,
    fix: Option<String>,
}

#[derive(Default)]
struct Checks(Vec<Check>);

impl Checks {
    fn add(&mut self, name: &'static str, result: Verdict, detail: String, fix: &str) {
        self.0.push(Check { name, result, detail, fix: (result != Verdict::Ok).then(|| fix.to_owned()) });
    }

    fn add_problem(&mut self, problem: &Problem) {
        // These two say nothing against the way that the database is set up.
        let is_minor = matches!(problem.kind, ProblemKind::Lagging | ProblemKind::RescueFork);
        let result = if is_minor { Verdict::Warning } else { Verdict::Failed };
        self.add("database", result, problem.message.clone(), problem.fix.trim_end_matches('.'));
    }

    /// Returns what `tried` gave, if it passed.
    fn expect<T>(&mut self, name: &'static str, tried: Result<(T, String)>, fix: &'static str) -> Option<T> {
        let (result, value, detail) = match tried {
            Ok((value, detail)) => (Verdict::Ok, Some(value), detail),
            Err(error) => (Verdict::Failed, None, error.to_string()),
        };
        self.add(name, result, detail, fix);
        value
    }
}

pub(super) fn run(target: Result<Target>, is_thorough: bool) -> Result<Report> {
    let mut checks = Checks::default();
    examine(&mut checks, target, is_thorough);
    let found = shell::find_extension();
    let detail =
        found.as_ref().map_or("graft.so was not found, so `.load graft` will not work".into(), |path| {
            path.display().to_string()
        });
    checks.add(
        "extension",
        if found.is_some() { Verdict::Ok } else { Verdict::Warning },
        detail,
        "run `make install`; Python and Rust programs do not need it",
    );

    let ok = checks.0.iter().all(|check| check.result != Verdict::Failed);
    let rows = checks.0.iter().flat_map(|check| {
        let verdict = ["ok", "warning", "FAILED"][check.result as usize];
        let fix = check.fix.as_ref().map(|fix| [String::new(), String::new(), format!("Fix: {fix}.")]);
        [[verdict.into(), check.name.into(), check.detail.clone()]].into_iter().chain(fix)
    });
    let mut report = Report::new(json!({ "ok": ok, "checks": checks.0 }), output::table(rows))?;
    report.status = if ok { ExitCode::SUCCESS } else { ExitCode::FAILURE };
    Ok(report)
}

/// Stops at a failure that would only make the later checks fail too.
fn examine(checks: &mut Checks, target: Result<Target>, is_thorough: bool) -> Option<()> {
    let configured = target.and_then(|target| {
        target.config()?.load_key()?;
        let (remote, name) = target.remote()?;
        let detail = format!("the remote is {}", remote.location);
        Ok(((target, remote, name), detail))
    });
    let (target, remote, name) = checks.expect(
        "configuration",
        configured,
        "correct what it names, in the flags, GRAFT_ variables or graft.toml",
    )?;

    if let Location::Directory(folder) = &*remote.location
        && is_on_same_disk(folder, &target.path)
    {
        let detail =
            "the remote is a folder on the same disk as the database, so both would be lost together";
        let fix = "move it to a bucket or another disk, with `graft remote DB URL`";
        checks.add("safety", Verdict::Warning, detail.into(), fix);
    }

    let asked = ask(&remote, async move |remote| {
        remote.first_few(keys::NAMES).await?;
        if remote.may(Access::Read, &name) { remote.named(&name).await } else { Ok(None) }
    });
    if let Some(error) = asked.as_ref().err().filter(|error| error.to_string().contains(NO_CERTIFICATES)) {
        checks.add(
            "certificates",
            Verdict::Failed,
            error.to_string(),
            "install the system's CA certificates",
        );
        return None;
    }
    let fix = match asked.as_ref().map_err(crate::Error::kind) {
        Err(ErrorKind::Unavailable) => "check the endpoint, the network and any proxy",
        _ => "check the bucket's name and region, and give credentials that may list and read the prefix",
    };
    let named =
        checks.expect("credentials", asked.map(|named| (named, "listing and reading work".into())), fix)?;

    let timed = ask(&remote, latency)
        .map(|median| (median, format!("{:.1} ms a request", median.as_secs_f64() * 1e3)));
    match timed {
        Ok((median, detail)) if median > SLOW => {
            checks.add("latency", Verdict::Warning, detail, "use a nearer region, or run `graft hydrate`")
        }
        timed => _ = checks.expect("latency", timed, "check the network"),
    }
    let config = target.config().ok()?;
    if !config.read_only {
        check_writes(checks, &remote);
    }
    if is_thorough {
        for conformance::Trial { name, outcome, fix } in conformance::run(&remote, &config) {
            checks.expect(name, outcome.map(|detail| ((), detail)), fix);
        }
    }
    if named.is_some() || target.is_here() {
        let checked = target.visit().and_then(|db| Ok((db.health(None).wait()?, db.status()?)));
        let described = checked.map(|(health, status)| {
            let (name, version, unpushed) = (status.name, status.version, status.unpushed);
            (health.problems, format!("{name:?} is at version {version}, with {unpushed} unpushed"))
        });
        match described {
            Ok((problems, _)) if !problems.is_empty() => {
                problems.iter().for_each(|problem| checks.add_problem(problem))
            }
            described => {
                _ = checks.expect(
                    "database",
                    described,
                    "follow the message; `graft verify` checks the remote",
                )
            }
        }
    }
    Some(())
}

fn check_writes(checks: &mut Checks, remote: &Remote) {
    const NAME: &str = "conditional writes";
    match ask(remote, async |remote| remote.probe().await?) {
        Ok(()) if !remote.location.is_conditional() => checks.add(
            NAME,
            Verdict::Warning,
            "they are off, so two machines that write at once can lose data. Writing and deleting work"
                .into(),
            "let only one machine write; if the store has conditional writes, give conditional=on",
        ),
        proven => {
            let fix = "allow PutObject and DeleteObject on the prefix, on a store that honours If-None-Match; a replica that only reads needs neither";
            checks.expect(
                NAME,
                proven.map(|()| ((), "a second create was refused, and deleting works".into())),
                fix,
            );
        }
    }
}

fn ask<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    remote: &Remote,
    work: impl FnOnce(Remote) -> F,
) -> Result<T> {
    block_on(work(remote.clone()))
}

async fn latency(remote: Remote) -> Result<Duration> {
    let mut times = Vec::new();
    for _ in 0..TIMED_READS {
        let started = tokio::time::Instant::now();
        remote.get("doctor/absent").await?;
        times.push(started.elapsed());
    }
    times.sort_unstable();
    Ok(times[TIMED_READS / 2])
}
