//! `graft health`: whether the data of one database, or of a whole remote, is safe.

use super::{
    args::{Common, HealthArgs},
    output::{self, Report},
    prometheus,
    target::Target,
};
use crate::{
    Error, ErrorKind, Key, Result,
    kernel::{Runtime, block_on},
    litestream, options,
    report::{Health, LastWrite, Problem, ProblemKind},
    store::{Location, Remote},
    volume::{Volume, fork::rescue_of},
};
use futures::{StreamExt, stream};
use serde_json::json;
use std::{process::ExitCode, time::Duration};

const PARALLEL_VOLUMES: usize = 8;

pub(super) fn run(args: HealthArgs, common: &Common) -> Result<Report> {
    let max_lag = args.max_lag.as_deref().map(options::duration).transpose();
    let max_lag = max_lag.map_err(|error| error.context("bad value for --max-lag"))?;
    let target = Target::for_place(args.place, common)?;
    let (volumes, problems, json) = if target.names_a_database() {
        let health = of_database(&target, args.config, max_lag)?;
        (vec![health.clone()], health.problems.clone(), json!(health))
    } else {
        let (remote, key) = (target.remote()?.0, target.config()?.load_key()?);
        let location = remote.location.to_string();
        let (volumes, problems) = block_on(async move { Ok(of_remote(remote, key, max_lag).await) })?;
        let json = json!({
            "ok": problems.is_empty(), "remote": location, "lag_seconds": 0.0, "problems": problems, "volumes": volumes,
        });
        (volumes, problems, json)
    };
    let text = if args.prometheus {
        prometheus::metrics(&volumes, &problems)
    } else {
        describe(&volumes, &problems)
    };
    let mut report = Report::new(json, text)?;
    let has_diverged = problems.iter().any(|problem| problem.kind == ProblemKind::Diverged);
    report.status = ExitCode::from(if has_diverged { 3 } else { u8::from(!problems.is_empty()) });
    Ok(report)
}

fn of_database(
    target: &Target,
    config: Option<std::path::PathBuf>,
    max_lag: Option<Duration>,
) -> Result<Health> {
    let options = target.config()?;
    let checked = match litestream::health::of_file(&target.path, &options, config, max_lag) {
        Ok(None) => target.visit().and_then(|db| db.health(max_lag).wait()),
        Ok(Some(health)) => Ok(health),
        Err(error) => Err(error),
    };
    // A database that is not on this machine cannot even be opened without its remote.
    checked.or_else(|error| match error.kind() {
        ErrorKind::Invalid => Err(error),
        _ => {
            let remote = options.remote_of(&target.path)?;
            let problems = vec![Problem::of(&error, &remote)];
            Ok(in_remote(&remote, options.name_of(&target.path), LastWrite::default(), problems))
        }
    })
}

/// The health of a volume whose local side is not known.
fn in_remote(remote: &Location, name: String, newest: LastWrite, problems: Vec<Problem>) -> Health {
    Health {
        ok: problems.is_empty(),
        name,
        lag_seconds: 0.0,
        unpushed: 0,
        newest,
        rescue_forks: Vec::new(),
        conditional: remote.is_conditional(),
        problems,
    }
}

/// Each volume, and all the problems.
async fn of_remote(
    remote: Remote,
    key: Option<Key>,
    max_lag: Option<Duration>,
) -> (Vec<Health>, Vec<Problem>) {
    let problem_of = |error: Error| Problem::of(&error, &remote.location);
    let controls = match remote.controls().await {
        Ok(controls) => controls,
        Err(error) => return (Vec::new(), vec![problem_of(error)]),
    };
    let checks: Vec<_> = controls
        .into_iter()
        .map(|control| of_volume(Volume::new(remote.clone(), control, key.as_ref()), max_lag))
        .collect();
    let mut volumes: Vec<_> = stream::iter(checks).buffered(PARALLEL_VOLUMES).collect().await;
    let forks: Vec<_> =
        volumes.iter().map(|volume| volume.name.clone()).filter(|name| rescue_of(name).is_some()).collect();
    for fork in forks {
        // It counts against the volume that it diverged from, or against itself if that has gone.
        let named = |name: Option<&str>| volumes.iter().position(|volume| Some(&*volume.name) == name);
        if let Some(at) = named(rescue_of(&fork)).or(named(Some(&fork))) {
            volumes[at].ok = false;
            volumes[at].problems.push(Problem::of_rescue_fork(&fork));
            volumes[at].rescue_forks.push(fork);
        }
    }
    let prefixed = |volume: &Health, problem: &Problem| Problem {
        message: format!("{}: {}", volume.name, problem.message),
        ..problem.clone()
    };
    let mut problems: Vec<_> = volumes
        .iter()
        .flat_map(|volume| volume.problems.iter().map(|problem| prefixed(volume, problem)))
        .collect();
    match remote.nameless(None, usize::MAX).await {
        Ok(lost) => problems.extend(lost.iter().map(|nameless| problem_of(nameless.error(&remote)))),
        Err(error) => problems.push(problem_of(error)),
    }
    if volumes.is_empty() && problems.is_empty() {
        problems.push(Problem::new(ProblemKind::Missing, format_args!("{} has no volumes", remote.location)));
    }
    (volumes, problems)
}

async fn of_volume(volume: Volume, max_lag: Option<Duration>) -> Health {
    let name = volume.control.name.clone();
    let (newest, problem) = volume
        .health()
        .await
        .unwrap_or_else(|error| (LastWrite::default(), Some(Problem::of(&error, &volume.remote.location))));
    let quiet_ms =
        Runtime::global().now_ms().saturating_sub(newest.time_ms.unwrap_or(volume.control.created_ms));
    let quiet = Duration::from_millis(quiet_ms.try_into().unwrap_or(0));
    let is_late = problem.is_none() && rescue_of(&name).is_none() && max_lag.is_some_and(|most| quiet > most);
    let late = is_late.then(|| {
        Problem::new(ProblemKind::Lagging, format_args!("it has not been written for {} s", quiet.as_secs()))
    });
    in_remote(&volume.remote.location, name, newest, problem.into_iter().chain(late).collect())
}

fn describe(volumes: &[Health], problems: &[Problem]) -> String {
    let or_dash = |text: &Option<String>| text.clone().unwrap_or("-".into());
    let rows = volumes.iter().map(|volume| {
        [
            volume.name.clone(),
            if volume.ok { "ok" } else { "AT RISK" }.into(),
            volume.newest.last_write.as_ref().map_or("-".into(), |_| volume.newest.version.to_string()),
            or_dash(&volume.newest.last_write),
            or_dash(&volume.newest.writer),
            format!("{:.1} s", volume.lag_seconds),
        ]
    });
    let mut text = match volumes {
        [] => String::new(),
        _ => output::titled(["NAME", "HEALTH", "VERSION", "LAST WRITE", "WRITER", "LAG"], rows) + "\n",
    };
    if volumes.iter().any(|volume| !volume.conditional) {
        text += "conditional=off: the data is safe only while one machine writes\n";
    }
    for Problem { kind, message, fix } in problems {
        let kind = json!(kind);
        text += &format!("{}: {}\n  Fix: {fix}\n", kind.as_str().unwrap_or_default(), output::plain(message));
    }
    text
}
