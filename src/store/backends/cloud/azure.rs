//! Azure's account, endpoint and credentials.

use super::{
    odd_keys::Signer,
    settings::{Backend, Environment, Settings, no_credentials},
    transport::Transport,
};
use crate::store::{StoreError, backend::Attempt, location::Bucket};
use object_store::{RetryConfig, azure::MicrosoftAzureBuilder};

const ACCOUNT: &str = "azure_storage_account_name";
const ENDPOINT: &str = "azure_storage_endpoint";
const KEY: &str = "azure_storage_account_key";
const SAS: &str = "azure_storage_sas_key";
/// Variables that Azure's own tools take credentials from.
const UNSUPPORTED: [(&str, &str); 2] =
    [("AZURE_CLIENT_CERTIFICATE_PATH", "a certificate"), ("AZURE_USERNAME", "a user's password")];

pub(super) fn settings(bucket: &Bucket, env: &Environment) -> Attempt<Settings> {
    let mut settings = env.settings("AZURE_");
    let connection = env.get("AZURE_STORAGE_CONNECTION_STRING").unwrap_or_default();
    let part =
        |name: &str| connection.split(';').find_map(|part| part.trim().strip_prefix(name)?.strip_prefix('='));
    let mut choose = |given: &Option<String>, names: &[&str], in_connection: &str| {
        given.clone().or(settings.take(names)).or_else(|| part(in_connection).map(str::to_owned))
    };
    let account = choose(&bucket.account, &[ACCOUNT, "azure_storage_account"], "AccountName");
    let endpoint = choose(&bucket.endpoint, &[ENDPOINT, "azure_endpoint"], "BlobEndpoint");
    let key = choose(&None, &[KEY, "azure_storage_access_key", "azure_storage_key"], "AccountKey");
    let sas = choose(&None, &[SAS, "azure_storage_sas_token"], "SharedAccessSignature");
    let Some(account) = account else {
        return Err(StoreError::Refused(
            "it names no account; write az://account@container, or set AZURE_STORAGE_ACCOUNT".into(),
        ));
    };
    let scheme = part("DefaultEndpointsProtocol").unwrap_or("https");
    let by_suffix = part("EndpointSuffix").map(|suffix| format!("{scheme}://{account}.blob.{suffix}"));
    settings.set(ACCOUNT, Some(account));
    settings.set_endpoint(ENDPOINT, endpoint.or(by_suffix))?;
    settings.set(KEY, key);
    settings.set(SAS, sas);
    settings.set("azure_container_name", Some(&bucket.name));
    settings.set("azure_msi_endpoint", env.get("IDENTITY_ENDPOINT"));

    let application = settings.has("azure_client_id") && settings.has("azure_tenant_id");
    let principal =
        application && (settings.has("azure_client_secret") || settings.has("azure_federated_token_file"));
    let chosen =
        ["AZURE_USE_AZURE_CLI", "AZURE_SKIP_SIGNATURE"].iter().any(|name| env.get(name) == Some("true"));
    if !(principal
        || chosen
        || [KEY, SAS, "azure_storage_token"].iter().any(|name| settings.has(name))
        || env.allows_instance_role())
    {
        if let Some((name, kind)) = UNSUPPORTED.iter().find(|(name, _)| env.get(name).is_some()) {
            return Err(StoreError::Refused(format!(
                "{name} asks to sign in with {kind}, which Graft cannot do; set AZURE_CLIENT_SECRET, an account key \
                 or a SAS token"
            )));
        }
        return Err(no_credentials("set AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_CONNECTION_STRING"));
    }
    Ok(settings)
}

pub(super) fn build(
    settings: &Settings,
    transport: Transport,
    retry: RetryConfig,
) -> object_store::Result<Box<dyn Backend>> {
    let odd_prefix = transport.odd_prefix.clone();
    let builder =
        MicrosoftAzureBuilder::new().with_http_connector(transport).with_allow_http(true).with_retry(retry);
    let store = settings.apply(builder, MicrosoftAzureBuilder::with_config).build()?;
    if let Some((prefix, account)) = odd_prefix.zip(settings.0.get(ACCOUNT).cloned()) {
        let _ = prefix.signer.set(Signer::Azure { credentials: store.credentials().clone(), account });
    }
    Ok(Box::new(store))
}
