//! What the sibling crates build on. It is outside the compatibility promise, and changes in any
//! release: they depend on this crate's exact version.
//!
//! To give any cache a loader, call [`Options::prepare`] on its builder, build it, and hand it to
//! [`Core::new`] with a [`Source`].

#[cfg(feature = "tokio")]
pub use crate::background::set_async_listener;
pub use crate::loading::{Core, Options, Source};

/// Gives a builder the options of a loading builder, kept in its field `$options`.
#[doc(hidden)]
#[macro_export]
macro_rules! loading_options {
    ($options:ident, $key:ty, $error:ty) => {
        $crate::loading_options! { @each
            refresh_after_write(interval: ::std::time::Duration) => $options = interval;
            refresh_jitter(most: ::std::time::Duration) => $options = most;
            refresh_backoff(first: ::std::time::Duration, longest: ::std::time::Duration)
                => $options = (first, longest);
            refresh_wait(most: ::std::time::Duration) => $options = most;
            on_refresh_error(hook: impl Fn(&$key, &$crate::LoadError<$error>) + Send + Sync + 'static)
                => $options = Box::new(hook);
            executor(executor: impl $crate::Executor) => $options = Box::new(executor);
            stale_if_error(limit: ::std::time::Duration) => $options = limit;
            wait_timeout(limit: ::std::time::Duration) => $options = limit;
        }
    };
    (@each $($name:ident($($argument:ident: $kind:ty),+) => $options:ident = $value:expr;)+) => {$(
        #[doc = concat!(
            "As [`LoadingCacheBuilder::", stringify!($name),
            "`](cache_loader::LoadingCacheBuilder::", stringify!($name), ")."
        )]
        pub fn $name(mut self, $($argument: $kind),+) -> Self {
            self.$options.$name = Some($value);
            self
        }
    )+};
}
