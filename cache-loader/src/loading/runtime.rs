//! Where work runs and how callers wait: the difference between blocking and async caches.

use std::any::Any;
use std::future::poll_fn;
use std::panic::{self, AssertUnwindSafe};
use std::pin::pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use cache_core::seam::{Outcome, Owner, Value, Waiter};

use super::Core;

pub(super) type Panic = Box<dyn Any + Send>;

/// Runs rules that do not yield: all of a blocking cache, and the spawning of an async reload.
#[inline]
pub(crate) fn at_once<F: Future>(future: F) -> F::Output {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => unreachable!("a blocking cache's loads and waits do not yield"),
    }
}

pub(super) async fn catch_panic<F: Future>(future: F) -> Result<F::Output, Panic> {
    let mut future = pin!(future);
    poll_fn(|context| {
        match panic::catch_unwind(AssertUnwindSafe(|| future.as_mut().poll(context))) {
            Ok(poll) => poll.map(Ok),
            Err(payload) => Poll::Ready(Err(payload)),
        }
    })
    .await
}

impl<K, V: Value, E> Core<K, V, E> {
    /// The owner for the flights that a call is about to lead.
    pub(super) fn owner(&self) -> Owner {
        if self.source.is_async {
            Owner::task()
        } else {
            Owner::thread()
        }
    }

    /// The runtime to spawn loads on. There is none for a blocking cache, or outside tokio; loads
    /// then run in the caller.
    pub(super) fn runtime(&self) -> Option<Runtime> {
        self.source.is_async.then(Runtime::current).flatten()
    }

    pub(super) async fn wait(&self, waiter: Waiter<V>, timeout: Option<Duration>) -> Outcome<V> {
        match (self.source.is_async, timeout) {
            (false, _) => waiter.wait(timeout),
            #[cfg(feature = "tokio")]
            (true, Some(limit)) => with_tokio::within(limit, waiter)
                .await
                .unwrap_or(Outcome::TimedOut),
            (true, _) => waiter.await,
        }
    }
}

#[cfg(feature = "tokio")]
pub(super) use with_tokio::{Runtime, Task};
#[cfg(not(feature = "tokio"))]
pub(super) use without_tokio::{Runtime, Task};

#[cfg(feature = "tokio")]
mod with_tokio {
    use std::future::poll_fn;
    use std::pin::Pin;
    use std::task::Poll;
    use std::thread;
    use std::time::Duration;

    use cache_core::seam::panic_message;
    use tokio::runtime::Handle;
    use tokio::sync::oneshot;
    use tokio::task::JoinHandle;

    use super::{Panic, catch_panic};
    use crate::background::on_behalf_of_caller;

    /// The output of `work`, unless `limit` passes first.
    ///
    /// With `F::Output` in place of `T`, callers' futures would not be provably `Send` for values
    /// that have a lifetime in their type, as `Arc<dyn Trait>` does.
    pub(super) async fn within<T, F: Future<Output = T> + Unpin>(
        limit: Duration,
        mut work: F,
    ) -> Option<T> {
        if Runtime::current().is_some() {
            return tokio::time::timeout(limit, work).await.ok();
        }
        // Outside tokio there is no timer, so a thread stands in until this wait ends. If it cannot
        // be started, `ring` is dropped and the wait times out at once.
        let (ring, mut alarm) = oneshot::channel::<()>();
        let (_waiting, ended) = crossbeam_channel::bounded::<()>(0);
        let timer = thread::Builder::new().name("cache-timer".to_owned());
        drop(timer.spawn(move || drop((ended.recv_timeout(limit), ring))));
        poll_fn(|context| match Pin::new(&mut work).poll(context) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => Pin::new(&mut alarm).poll(context).map(|_| None),
        })
        .await
    }

    pub(in crate::loading) struct Runtime(Handle);

    /// Dropping it leaves the work running.
    pub(in crate::loading) struct Task<T>(JoinHandle<Result<T, Panic>>);

    impl Runtime {
        pub(super) fn current() -> Option<Self> {
            Handle::try_current().ok().map(Self)
        }

        pub(in crate::loading) fn spawn<F>(&self, work: F) -> Task<F::Output>
        where
            F: Future<Output: Send + 'static> + Send + 'static,
        {
            let work = on_behalf_of_caller(work);
            Task(self.0.spawn(async {
                // The caller may have gone, and then this is the only trace of the panic.
                let log = |payload: &Panic| {
                    log::error!("a loader panicked: {}", panic_message(&**payload))
                };
                catch_panic(work).await.inspect_err(log)
            }))
        }
    }

    impl<T> Task<T> {
        /// The result, or `None` if the runtime dropped the work. A panic goes on in the caller.
        pub(in crate::loading) async fn join(self) -> Option<T> {
            let result = self.0.await.ok()?;
            Some(result.unwrap_or_else(|payload| std::panic::resume_unwind(payload)))
        }
    }
}

/// Without the feature no runtime exists, which these types say by having no values.
#[cfg(not(feature = "tokio"))]
mod without_tokio {
    use std::convert::Infallible;
    use std::marker::PhantomData;

    pub(in crate::loading) struct Runtime(Infallible);

    pub(in crate::loading) struct Task<T>(Infallible, PhantomData<T>);

    impl Runtime {
        pub(super) fn current() -> Option<Self> {
            None
        }

        pub(in crate::loading) fn spawn<F: Future>(&self, _: F) -> Task<F::Output> {
            match self.0 {}
        }
    }

    impl<T> Task<T> {
        pub(in crate::loading) async fn join(self) -> Option<T> {
            match self.0 {}
        }
    }
}
