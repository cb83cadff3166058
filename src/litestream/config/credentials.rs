//! A replica's keys, as the variables that the store's client reads.

use super::{
    environment::{absolute, variable},
    warnings::Warnings,
    yaml::{Setting, Table},
};
use crate::{Result, store::Variables, text};
use base64::{Engine, prelude::BASE64_STANDARD};

/// Keys come from the file, else from `AWS_*`, else from `LITESTREAM_*`.
pub(super) fn s3_variables(whole: &Setting, table: &mut Table, warnings: &mut Warnings) -> Result<Variables> {
    let mut variables = Variables::new();
    for (key, name) in [("access-key-id", "ACCESS_KEY_ID"), ("secret-access-key", "SECRET_ACCESS_KEY")] {
        let (standard, in_file) = (format!("AWS_{name}"), table.text(key)?);
        if in_file.is_some() && in_file != variable(&standard) {
            // The environment's token belongs to the environment's keys.
            variables.insert("AWS_SESSION_TOKEN".into(), String::new());
        }
        let fallback = variable(&format!("LITESTREAM_{name}")).filter(|_| variable(&standard).is_none());
        variables.extend(in_file.or(fallback).map(|value| (standard, value)));
    }
    if table.flag("skip-verify")? == Some(true) {
        variables.insert("AWS_ALLOW_INVALID_CERTIFICATES".into(), "true".into());
    }
    if let (Some(setting), Some(false)) =
        (table.get("force-path-style").cloned(), table.flag("force-path-style")?)
    {
        warnings.ignore(&setting, "Graft names the bucket in the path");
    }
    variables.extend(encryption(whole, table)?.into_iter().map(|(name, value)| (name.into(), value)));
    Ok(variables)
}

/// Asks S3 to encrypt with a key of KMS's, or with one that each request carries.
fn encryption(whole: &Setting, table: &mut Table) -> Result<Vec<(&'static str, String)>> {
    const KIND: &str = "AWS_SERVER_SIDE_ENCRYPTION";
    table.parsed("sse-customer-algorithm", "AES256", |name| (name == "AES256").then_some(()))?;
    table.take("sse-customer-key-md5");
    let key = match (table.text("sse-customer-key")?, table.text("sse-customer-key-path")?) {
        (_, Some(path)) => Some(text::read(&absolute(&path)?)?.trim().to_owned()),
        (key, None) => key,
    };
    match (key, table.text("sse-kms-key-id")?) {
        (Some(_), Some(_)) => Err(whole.error("cannot have both a customer key and a KMS key")),
        (Some(key), None) if BASE64_STANDARD.decode(&key).is_ok_and(|key| key.len() == 32) => {
            Ok(vec![(KIND, "sse-c".into()), ("AWS_SSE_CUSTOMER_KEY_BASE64", key)])
        }
        (Some(_), None) => Err(whole.error("has a customer key that is not 32 bytes in base64")),
        (None, Some(id)) => Ok(vec![(KIND, "aws:kms".into()), ("AWS_SSE_KMS_KEY_ID", id)]),
        (None, None) => Ok(Vec::new()),
    }
}

pub(super) fn azure_variables(table: &mut Table) -> Result<Variables> {
    let mut variables = Variables::new();
    for (key, litestream, standard) in [
        ("account-key", "LITESTREAM_AZURE_ACCOUNT_KEY", "AZURE_STORAGE_ACCOUNT_KEY"),
        ("sas-token", "LITESTREAM_AZURE_SAS_TOKEN", "AZURE_STORAGE_SAS_KEY"),
    ] {
        variables
            .extend(table.text(key)?.or_else(|| variable(litestream)).map(|value| (standard.into(), value)));
    }
    Ok(variables)
}
