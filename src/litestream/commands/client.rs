//! `sync`, `list` and `info`, which ask a running replicator through its control socket.

use super::to_the_second;
use crate::{
    Error, Result,
    display::plain,
    error::err,
    kernel::block_on,
    litestream::{args::SocketFlags, config::environment::absolute, log::print},
    store::{http_builder, root_cause},
};
use serde_json::{Value, json};
use std::time::Duration;
use tokio::time::Instant;

pub(crate) fn sync(database: &str, waits: bool, flags: &SocketFlags) -> Result<()> {
    let (started, path) = (Instant::now(), absolute(database)?);
    let request = json!({ "path": path.to_string_lossy(), "wait": waits, "timeout": flags.timeout });
    let answer = ask(flags, "sync", Some(request)).map_err(|error| error.context("sync failed"))?;
    let mut fields = vec![("db_path", answer["path"].clone()), ("txid", answer["txid"].clone())];
    fields.extend(waits.then(|| ("replica_txid", answer["replicated_txid"].clone())));
    fields.push(("duration_ms", json!(started.elapsed().as_millis() as u64)));
    if flags.json {
        return print(&format!("{:#}", Value::from_iter(fields)));
    }
    fields.iter().try_for_each(|(name, value)| print(&format!("{name}: {}", text(value))))
}

pub(crate) fn list(flags: &SocketFlags) -> Result<()> {
    let answer = ask(flags, "list", None)?;
    if flags.json {
        return print(&format!("{answer:#}"));
    }
    answer["databases"].as_array().into_iter().flatten().try_for_each(|database| {
        let synced = database["last_sync_at"].as_str().map_or("never".into(), to_the_second);
        print(&format!("{} [{}] (last sync: {synced})", text(&database["path"]), text(&database["status"])))
    })
}

pub(crate) fn info(flags: &SocketFlags) -> Result<()> {
    let answer = ask(flags, "info", None)?;
    if flags.json {
        return print(&format!("{answer:#}"));
    }
    let [version, id, seconds, started, count] =
        ["version", "pid", "uptime_seconds", "started_at", "database_count"]
            .map(|field| text(&answer[field]));
    let started = to_the_second(&started);
    print(&format!(
        "{version}\n  PID:        {id}\n  Uptime:     {seconds}s\n  Started at: {started}\n  Databases:  {count}"
    ))
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), plain)
}

/// With a body, it is a POST.
fn ask(flags: &SocketFlags, route: &str, body: Option<Value>) -> Result<Value> {
    // The replicator keeps the time for a sync, and its answer says more.
    let (socket, patience) = (flags.socket.clone(), Duration::from_secs(u64::from(flags.timeout) + 1));
    let url = format!("http://localhost/{route}");
    let exchange = async move {
        let client =
            http_builder().unix_socket(socket).no_proxy().tls_certs_only([]).timeout(patience).build()?;
        let request = body.map_or_else(|| client.get(&url), |body| client.post(&url).body(body.to_string()));
        let response = request.send().await?;
        Ok::<_, reqwest::Error>((response.status(), response.bytes().await?))
    };
    let unreachable = |error: reqwest::Error| -> Error {
        let socket = flags.socket.display();
        match error.is_timeout() {
            true => err!(Unavailable, "the replicator at {socket} did not answer within {} s", flags.timeout),
            false => err!(
                Unavailable,
                "cannot reach a replicator at {socket}: {}; it needs `socket: {{enabled: true}}` in its configuration",
                root_cause(&error)
            ),
        }
    };
    let (status, body) = block_on(async move { Ok(exchange.await) })?.map_err(unreachable)?;
    let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
    match answer["error"].as_str() {
        None if status.is_success() && answer.is_object() => Ok(answer),
        why => Err(err!(
            Unavailable,
            "{}",
            why.map_or_else(|| format!("the replicator answered {status}"), plain)
        )),
    }
}
