//! What a bucket's client is built from: the environment, and the settings that each cloud makes of it.

use crate::store::{StoreError, backend::Attempt, location::parse_endpoint};
use object_store::{ObjectStore, list::PaginatedListStore};
use std::{collections::BTreeMap, path::PathBuf};

pub(super) const S3_ENDPOINT: &str = "aws_endpoint";
pub(super) const S3_WEB_IDENTITY: &str = "aws_web_identity_token_file";

/// Without this, Graft never calls an instance metadata address.
const INSTANCE_ROLE: &str = "GRAFT_INSTANCE_ROLE";

/// Environment variables by name. An empty one counts as not set.
pub(crate) type Variables = BTreeMap<String, String>;

/// The environment variables that choose an endpoint and credentials.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Environment {
    variables: Variables,
    /// Those that a caller chose, which outrank the process's.
    given: Variables,
}

impl Environment {
    pub fn capture(given: &Variables) -> Self {
        let relevant = |name: &str| {
            let prefixes = ["AWS_", "AZURE_", "GOOGLE_", "IDENTITY_ENDPOINT", INSTANCE_ROLE];
            name == "HOME" || prefixes.iter().any(|prefix| name.starts_with(prefix))
        };
        let all =
            std::env::vars_os().filter_map(|(k, v)| Some((k.into_string().ok()?, v.into_string().ok()?)));
        let mut variables: Variables = all.filter(|(name, _)| relevant(name)).chain(given.clone()).collect();
        variables.retain(|_, value| !value.is_empty());
        Self { variables, given: given.clone() }
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.variables.get(name).map(String::as_str)
    }

    /// The path in the variable `name`, or else `in_home`.
    pub fn file(&self, name: &str, in_home: &str) -> Option<PathBuf> {
        self.get(name).map(PathBuf::from).or_else(|| Some(PathBuf::from(self.get("HOME")?).join(in_home)))
    }

    pub fn allows_instance_role(&self) -> bool {
        matches!(self.get(INSTANCE_ROLE), Some("1" | "true"))
    }

    /// The variables that start with `prefix`, as the storage library's settings.
    pub(super) fn settings(&self, prefix: &str) -> Settings {
        let chosen = self.variables.iter().filter(|(name, _)| name.starts_with(prefix));
        Settings(chosen.map(|(name, value)| (name.to_ascii_lowercase(), value.clone())).collect())
    }

    /// This environment with the keys that the process has now, and its endpoints as they were.
    pub fn with_current_keys(&self) -> Self {
        let is_key = |name: &str| name.contains("KEY") || name.contains("TOKEN") || name.contains("SECRET");
        let now = Self::capture(&self.given).variables.into_iter().filter(|(name, _)| is_key(name));
        let rest = self.variables.clone().into_iter().filter(|(name, _)| !is_key(name));
        Self { variables: rest.chain(now).collect(), given: self.given.clone() }
    }
}

/// What a client is built from, by the storage library's names. It holds secrets, so has no `Debug`.
#[derive(PartialEq)]
pub(super) struct Settings(pub BTreeMap<String, String>);

impl Settings {
    pub fn set(&mut self, name: &str, value: Option<impl Into<String>>) {
        self.0.extend(value.map(|value| (name.to_owned(), value.into())));
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    /// Removes all of `names`, and returns the value of the first that was set.
    pub fn take(&mut self, names: &[&str]) -> Option<String> {
        names.iter().map(|&name| self.0.remove(name)).reduce(Option::or).flatten()
    }

    /// Sets the endpoint, under the name `setting`.
    pub fn set_endpoint(&mut self, setting: &str, endpoint: Option<String>) -> Attempt<()> {
        let checked = endpoint.as_deref().map(parse_endpoint).transpose();
        self.set(setting, checked.map_err(|why| StoreError::Refused(why.to_string()))?);
        Ok(())
    }

    /// Gives a builder each setting that it knows.
    pub fn apply<B, K: std::str::FromStr>(&self, builder: B, with: impl Fn(B, K, String) -> B) -> B {
        let known = self.0.iter().filter_map(|(name, value)| Some((name.parse().ok()?, value.clone())));
        known.fold(builder, |builder, (key, value)| with(builder, key, value))
    }
}

pub(super) fn no_credentials(where_from: &str) -> StoreError {
    StoreError::Refused(format!(
        "no credentials were found; {where_from}, or set {INSTANCE_ROLE}=1 to use this machine's role"
    ))
}

pub(super) trait Backend: ObjectStore + PaginatedListStore {}
impl<T: ObjectStore + PaginatedListStore> Backend for T {}
