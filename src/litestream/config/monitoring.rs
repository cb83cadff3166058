//! How a running replicator is watched and spoken to.

use super::{environment::absolute, warnings::Warnings, yaml::Table};
use crate::Result;
use std::{path::PathBuf, time::Duration};
use url::Url;

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(crate) struct Monitoring {
    /// Where to serve metrics: `host:port`, or `:port` for every address.
    pub address: Option<String>,
    pub heartbeat: Option<Heartbeat>,
    pub socket: Option<Socket>,
}

/// Its URL is a secret, so it has no `Debug`.
pub(crate) struct Heartbeat {
    pub url: Url,
    pub interval: Duration,
}

pub(crate) struct Socket {
    pub path: PathBuf,
    pub mode: u32,
}

impl Socket {
    pub const USUAL_PATH: &str = "/var/run/litestream.sock";
}

impl Monitoring {
    /// Takes its settings from the top of the file.
    pub(super) fn read(top: &mut Table, warnings: &mut Warnings) -> Result<Self> {
        let web_url =
            |text: &str| Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = top.parsed("heartbeat-url", "an http or https URL", web_url)?;
        let interval = top.interval("heartbeat-interval")?.unwrap_or(HEARTBEAT_INTERVAL);

        let mut table = top.table("socket")?;
        let is_enabled = table.flag("enabled")?.unwrap_or(false);
        let path = absolute(table.text("path")?.as_deref().unwrap_or(Socket::USUAL_PATH))?;
        let socket = Socket { path, mode: table.count("permissions")?.unwrap_or(0o600) };
        warnings.ignore_rest(table, "it is not a setting of the socket")?;
        Ok(Self {
            address: top.text("addr")?,
            heartbeat: url.map(|url| Heartbeat { url, interval }),
            socket: is_enabled.then_some(socket),
        })
    }
}
