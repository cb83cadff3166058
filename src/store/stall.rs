//! Telling a transfer that has stalled from one that is only slow.
//!
//! A large transfer is given minutes, in case the link is slow. So each back end calls [`note_progress`] as bytes
//! move, and an attempt in which none have moved for a while is given up and made again.

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use std::{
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};
use tokio::time::timeout;

/// How often in one `patience` an attempt is looked at.
const LOOKS: u32 = 4;
const PIECE_BYTES: usize = 32 << 10;

tokio::task_local! {
    static HAS_MOVED: Arc<AtomicBool>;
}

/// Runs `attempt`. `None` if it goes for `patience` with no progress.
pub(super) async fn unless_stalled<T>(patience: Duration, attempt: impl Future<Output = T>) -> Option<T> {
    let has_moved = Arc::new(AtomicBool::new(false));
    let mut attempt = pin!(HAS_MOVED.scope(has_moved.clone(), attempt));
    let mut idle_looks = 0;
    while idle_looks < LOOKS {
        if let Ok(ended) = timeout(patience / LOOKS, &mut attempt).await {
            return Some(ended);
        }
        idle_looks = if has_moved.swap(false, Relaxed) { 0 } else { idle_looks + 1 };
    }
    None
}

pub(super) fn note_progress() {
    let _ = HAS_MOVED.try_with(|has_moved| has_moved.store(true, Relaxed));
}

/// A request's body, which is handed to the connection in small pieces, each of which counts as progress.
pub(super) struct WatchedBody<B> {
    body: B,
    /// What is left of the last frame that `body` gave.
    rest: Bytes,
    left_bytes: u64,
    /// The connection runs on a task of its own.
    has_moved: Option<Arc<AtomicBool>>,
}

impl<B> WatchedBody<B> {
    pub fn new(body: B, bytes: usize) -> Self {
        Self {
            body,
            rest: Bytes::new(),
            left_bytes: bytes as u64,
            has_moved: HAS_MOVED.try_with(Arc::clone).ok(),
        }
    }
}

impl<B: Body<Data = Bytes> + Unpin> Body for WatchedBody<B> {
    type Data = Bytes;
    type Error = B::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, B::Error>>> {
        while self.rest.is_empty() {
            match ready!(Pin::new(&mut self.body).poll_frame(context)) {
                Some(frame) => self.rest = frame?.into_data().unwrap_or_default(),
                None => return Poll::Ready(None),
            }
        }
        self.has_moved.iter().for_each(|has_moved| has_moved.store(true, Relaxed));
        let bytes = self.rest.len().min(PIECE_BYTES);
        self.left_bytes = self.left_bytes.saturating_sub(bytes as u64);
        Poll::Ready(Some(Ok(Frame::data(self.rest.split_to(bytes)))))
    }

    fn is_end_stream(&self) -> bool {
        self.left_bytes == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left_bytes)
    }
}
