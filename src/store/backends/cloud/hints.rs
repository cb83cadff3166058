//! What an S3 bucket's refusals have said that it wants. The next client is built to suit.

use super::settings::Settings;
use crate::{error::lock, store::location::is_plain};
use reqwest::{StatusCode, header::HeaderMap};
use std::sync::{
    Mutex,
    atomic::{AtomicBool, Ordering::Relaxed},
};

#[derive(Debug, Default)]
pub(super) struct Hints {
    region: Mutex<Option<String>>,
    /// A bucket with Object Lock needs one on each PUT. It is not sent unasked, since some stores reject it.
    wants_checksum: AtomicBool,
}

impl Hints {
    pub fn learn_region(&self, status: StatusCode, headers: &HeaderMap) {
        let region = headers.get("x-amz-bucket-region").and_then(|region| region.to_str().ok());
        if let Some(region) = region.filter(|region| is_plain(region))
            && matches!(status.as_u16(), 301 | 307 | 400)
        {
            *lock(&self.region) = Some(region.to_owned());
        }
    }

    pub fn learn_from_put(&self, status: StatusCode, answer: &[u8]) {
        if status == StatusCode::BAD_REQUEST {
            let answer = String::from_utf8_lossy(answer).to_ascii_lowercase();
            self.wants_checksum
                .fetch_or(answer.contains("content-md5") || answer.contains("x-amz-checksum"), Relaxed);
        }
    }

    pub fn apply(&self, settings: &mut Settings) {
        settings.set("aws_region", lock(&self.region).clone());
        settings.set("aws_checksum_algorithm", self.wants_checksum.load(Relaxed).then_some("sha256"));
    }
}
