//! Lets a caller's own future be the load of a tiered cache that is behind a trait object.
//!
//! A boxed future is either always `Send` or never, and the caller's may be either. So the tiered
//! cache is given a stand-in. When that is first polled, the caller runs its own future, and hands
//! the result across.

use std::future::poll_fn;
use std::sync::Mutex;
use std::task::Poll;

use cache_core::seam::{Key, Owner, Value};

use super::{Loaded, Tiered, Unstored};
use crate::locks::lock;

struct Meeting<V> {
    /// The owner of the flight, once the value is wanted.
    wanted_by: Option<Owner>,
    answer: Option<Result<V, Unstored<V>>>,
}

/// Awaits the future in `load`, and takes it, only if this call comes to lead the key's flight.
pub(in crate::cache) async fn load_async<K: Key, V: Value>(
    tiered: &dyn Tiered<K, V>,
    key: &K,
    load: &mut Option<impl Future<Output = Result<V, Unstored<V>>>>,
) -> Loaded<V> {
    let meeting = Mutex::new(Meeting {
        wanted_by: None,
        answer: None,
    });
    // It registers no waker, because the code below polls again as soon as it has the answer.
    let stand_in = poll_fn(|_| {
        let mut meeting = lock(&meeting);
        meeting.wanted_by = Some(Owner::running().unwrap_or_else(Owner::task));
        meeting.answer.take().map_or(Poll::Pending, Poll::Ready)
    });
    let mut look_up = tiered.load_async(key, Box::pin(stand_in));
    let ended = poll_fn(|context| match look_up.as_mut().poll(context) {
        Poll::Ready(loaded) => Poll::Ready(Ok(loaded)),
        Poll::Pending => lock(&meeting)
            .wanted_by
            .map_or(Poll::Pending, |owner| Poll::Ready(Err(owner))),
    });
    let owner = match ended.await {
        Ok(loaded) => return loaded,
        Err(owner) => owner,
    };
    let answer = owner
        .drive(load.take().expect("a caller leads one flight at most"))
        .await;
    lock(&meeting).answer = Some(answer);
    look_up.await
}
