//! S3's endpoint, region and credentials, found in the order that AWS's own tools use: variables,
//! web identity, the profile, the container's role, and last, only if asked, the instance's role.

use super::{
    odd_keys::Signer,
    settings::{Backend, Environment, S3_ENDPOINT, S3_WEB_IDENTITY, Settings, no_credentials},
    transport::Transport,
};
use crate::{
    store::{
        StoreError,
        backend::Attempt,
        backends::{failure::root_cause, http},
        location::Bucket,
    },
    text,
};
use object_store::{RetryConfig, aws::AmazonS3Builder};
use serde::Deserialize;
use std::{collections::BTreeMap, process::Stdio};

pub(super) const KEY_ID: &str = "aws_access_key_id";
const SECRET: &str = "aws_secret_access_key";
const TOKEN: &str = "aws_session_token";

pub(super) async fn settings(bucket: &Bucket, env: &Environment) -> Attempt<Settings> {
    let mut settings = env.settings("AWS_");
    let profile = read_profile(env)?;
    let endpoint = settings.take(&["aws_endpoint_url_s3", "aws_endpoint_url", S3_ENDPOINT]);
    let mut endpoint = bucket.endpoint.clone().or(endpoint).or_else(|| profile.get("endpoint_url").cloned());
    // An access point can be named only in the host.
    if let Some(host) = endpoint.as_ref().and_then(|url| url.strip_prefix("https://s3-accesspoint.")) {
        endpoint = Some(format!("https://{}.s3-accesspoint.{host}", bucket.name));
        settings.set("aws_virtual_hosted_style_request", Some("true"));
    }
    settings.set_endpoint(S3_ENDPOINT, endpoint)?;
    let region = settings.take(&["aws_region", "aws_default_region"]);
    settings.set("aws_region", bucket.region.clone().or(region).or_else(|| profile.get("region").cloned()));
    settings.take(&["aws_bucket", "aws_conditional_put"]);
    settings.set("aws_bucket_name", Some(&bucket.name));
    settings.set("aws_s3_express", bucket.name.ends_with("--x-s3").then_some("true"));
    // Some stores reject it.
    settings.set("aws_disable_bulk_delete", Some("true"));

    let web_identity = |settings: &Settings| settings.has(S3_WEB_IDENTITY) && settings.has("aws_role_arn");
    if settings.has(KEY_ID) || settings.has(SECRET) || web_identity(&settings) {
        return Ok(settings);
    }
    if profile.contains_key("web_identity_token_file") {
        settings.set(S3_WEB_IDENTITY, profile.get("web_identity_token_file"));
        settings.set("aws_role_arn", profile.get("role_arn"));
    } else if let Some(command) = profile.get("credential_process") {
        run_process(command.clone()).await?.put_in(&mut settings);
    } else if profile.keys().any(|key| key == "role_arn" || key == "login_session" || key.starts_with("sso_"))
    {
        return Err(StoreError::Refused(
            "the AWS profile gets its credentials by SSO, by `aws login` or by assuming a role; use another profile with \
             `credential_process = aws configure export-credentials --profile THAT`"
                .into(),
        ));
    } else if profile.contains_key(KEY_ID) {
        [KEY_ID, SECRET, TOKEN].into_iter().for_each(|name| settings.set(name, profile.get(name)));
    } else if let Some(url) = env.get("AWS_CONTAINER_CREDENTIALS_FULL_URI") {
        ask_container(url, env).await?.put_in(&mut settings);
    }
    let found = settings.has(KEY_ID)
        || web_identity(&settings)
        || settings.has("aws_container_credentials_relative_uri");
    let anonymous = env.get("AWS_SKIP_SIGNATURE") == Some("true");
    let instance = env.allows_instance_role() && env.get("AWS_EC2_METADATA_DISABLED") != Some("true");
    if !(found || anonymous || instance) {
        return Err(no_credentials("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"));
    }
    settings.set(
        "aws_metadata_endpoint",
        env.get("AWS_EC2_METADATA_SERVICE_ENDPOINT").map(|url| url.trim_end_matches('/')),
    );
    Ok(settings)
}

pub(super) fn build(
    settings: &Settings,
    transport: Transport,
    retry: RetryConfig,
) -> object_store::Result<Box<dyn Backend>> {
    let odd_prefix = transport.odd_prefix.clone();
    let builder =
        AmazonS3Builder::new().with_http_connector(transport).with_allow_http(true).with_retry(retry);
    let store = settings.apply(builder, AmazonS3Builder::with_config).build()?;
    odd_prefix.inspect(|prefix| _ = prefix.signer.set(Signer::Aws(store.credentials().clone())));
    Ok(Box::new(store))
}

/// The chosen profile's keys from `~/.aws/config`, then `~/.aws/credentials`. If it names a `services` section
/// that has an endpoint for S3, that is its `endpoint_url`.
fn read_profile(env: &Environment) -> Attempt<BTreeMap<String, String>> {
    let chosen = env.get("AWS_PROFILE").or(env.get("AWS_DEFAULT_PROFILE"));
    let name = chosen.unwrap_or("default");
    let files = [
        env.file("AWS_CONFIG_FILE", ".aws/config"),
        env.file("AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials"),
    ];
    let (mut profile, mut found, mut services) = (BTreeMap::new(), false, BTreeMap::new());
    for path in files.into_iter().flatten().filter(|path| path.is_file()) {
        let literal = ini::ParseOption { enabled_quote: false, enabled_escape: false, ..Default::default() };
        let file = text::read(&path).ok().and_then(|text| ini::Ini::load_from_str_opt(&text, literal).ok());
        let file = file.ok_or_else(|| StoreError::Refused(format!("{} cannot be read", path.display())))?;
        for (section, keys) in &file {
            if let Some(name) = section.and_then(|section| section.strip_prefix("services ")) {
                services.insert(name.trim().to_owned(), s3_endpoint(keys));
            }
            if section
                .is_some_and(|section| section.strip_prefix("profile ").unwrap_or(section).trim() == name)
            {
                found = true;
                profile.extend(keys.iter().map(|(key, value)| (key.to_ascii_lowercase(), value.to_owned())));
            }
        }
    }
    if chosen.is_some() && !found && env.get("AWS_ACCESS_KEY_ID").is_none() {
        return Err(StoreError::Refused(format!("there are no credentials for the AWS profile {name:?}")));
    }
    if let Some(name) = profile.get("services") {
        let missing =
            || StoreError::Refused(format!("the AWS configuration has no section [services {name}]"));
        let endpoint = services.remove(name).ok_or_else(missing)?;
        profile.extend(endpoint.map(|url| ("endpoint_url".to_owned(), url)));
    }
    Ok(profile)
}

/// In a `services` section, each service is a key with no value, and its settings follow it.
fn s3_endpoint(section: &ini::Properties) -> Option<String> {
    let settings = section.iter().skip_while(|&(key, _)| key != "s3").skip(1);
    let mut settings = settings.take_while(|(_, value)| !value.is_empty());
    settings.find_map(|(key, url)| (key == "endpoint_url").then(|| url.to_owned()))
}

/// What a credential process or a container's agent answers.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Issued {
    access_key_id: String,
    secret_access_key: String,
    #[serde(alias = "Token")]
    session_token: Option<String>,
}

impl Issued {
    fn put_in(self, settings: &mut Settings) {
        settings.set(KEY_ID, Some(self.access_key_id));
        settings.set(SECRET, Some(self.secret_access_key));
        settings.set(TOKEN, self.session_token);
    }
}

async fn run_process(command: String) -> Attempt<Issued> {
    let run = move || std::process::Command::new("sh").arg("-c").arg(command).stdin(Stdio::null()).output();
    let output = crate::platform::threads::blocking(run).await?.ok();
    let issued =
        output.filter(|output| output.status.success()).and_then(|o| serde_json::from_slice(&o.stdout).ok());
    issued
        .ok_or_else(|| StoreError::Refused("the AWS profile's credential_process gave no credentials".into()))
}

/// Gets credentials from the container's agent. The storage library can do so only when there is a token
/// file, and not every agent uses one.
async fn ask_container(url: &str, env: &Environment) -> Attempt<Issued> {
    let token_file =
        env.get("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE").and_then(|path| text::read(path.as_ref()).ok());
    let token = token_file.as_deref().or(env.get("AWS_CONTAINER_AUTHORIZATION_TOKEN"));
    let ask = async {
        let request = http::builder().no_proxy().build()?.get(url);
        let request =
            token.into_iter().fold(request, |request, token| request.header("Authorization", token.trim()));
        request.send().await?.error_for_status()?.bytes().await
    };
    let failed =
        |why: String| StoreError::Unavailable(format!("the container's agent gave no credentials: {why}"));
    let reply = ask
        .await
        .map_err(|error| failed(error.status().map_or_else(|| root_cause(&error), |s| s.to_string())))?;
    serde_json::from_slice(&reply).map_err(|_| failed("its reply made no sense".into()))
}
