//! Google Cloud Storage's endpoint and credentials.

use super::{
    settings::{Backend, Environment, Settings, no_credentials},
    transport::Transport,
};
use crate::{
    store::{StoreError, backend::Attempt, location::Bucket},
    text,
};
use object_store::{RetryConfig, gcp::GoogleCloudStorageBuilder};

const KEY: &str = "google_service_account_key";
const DEFAULT_CREDENTIALS: &str = "google_application_credentials";

pub(super) fn settings(bucket: &Bucket, env: &Environment) -> Attempt<Settings> {
    let mut settings = env.settings("GOOGLE_");
    let endpoint = bucket.endpoint.clone().or(settings.take(&["google_base_url"]));
    settings.set_endpoint("google_base_url", endpoint)?;
    settings.take(&["google_bucket"]);
    settings.set("google_bucket_name", Some(&bucket.name));

    let named =
        settings.take(&["google_service_account", "google_service_account_path", DEFAULT_CREDENTIALS]);
    let usual =
        env.file("GOOGLE_APPLICATION_CREDENTIALS", ".config/gcloud/application_default_credentials.json");
    if let Some(path) =
        named.map(Into::into).or(usual.filter(|path| path.exists())).filter(|_| !settings.has(KEY))
    {
        let json = text::read(&path).map_err(|why| StoreError::Refused(format!("no credentials: {why}")))?;
        check_kind(&json)?;
        if json.contains("\"private_key\"") {
            settings.set(KEY, Some(json));
        } else {
            settings.set(DEFAULT_CREDENTIALS, path.to_str());
            // Not a setting of the library's. It makes a change to the file count as new credentials.
            settings.set("content", Some(json));
        }
    }
    let anonymous = env.get("GOOGLE_SKIP_SIGNATURE") == Some("true");
    if !(settings.has(KEY) || settings.has(DEFAULT_CREDENTIALS) || anonymous || env.allows_instance_role()) {
        return Err(no_credentials("set GOOGLE_APPLICATION_CREDENTIALS"));
    }
    Ok(settings)
}

/// Refuses by name the kinds of credentials that the storage library would only call malformed.
fn check_kind(json: &str) -> Attempt<()> {
    let file: serde_json::Value = serde_json::from_str(json).unwrap_or_default();
    match file["type"].as_str() {
        Some(
            kind @ ("external_account"
            | "external_account_authorized_user"
            | "impersonated_service_account"
            | "gdch_service_account"),
        ) => Err(StoreError::Refused(format!(
            "Google credentials of the type {kind} are not supported; use a service account's key"
        ))),
        _ => Ok(()),
    }
}

pub(super) fn build(
    settings: &Settings,
    transport: Transport,
    retry: RetryConfig,
) -> object_store::Result<Box<dyn Backend>> {
    let builder = GoogleCloudStorageBuilder::new().with_http_connector(transport).with_retry(retry);
    Ok(Box::new(settings.apply(builder, GoogleCloudStorageBuilder::with_config).build()?))
}
