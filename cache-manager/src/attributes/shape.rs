//! Tells a function's successes from its failures, by its return type.
//!
//! The compiler's method look-up decides, so an alias of `Result` counts as one: [`Returns`] has a
//! `shape` for a `Result`, and derefs to a [`Plain`] for anything else.

use std::marker::PhantomData;
use std::ops::Deref;

use cache_core::seam::Value;

/// Names a type, and holds none, so it is `Send`, `Sync` and `Copy` whatever the type is.
type Named<T> = PhantomData<fn() -> T>;

/// The return type of a function.
#[derive(Debug)]
pub struct Returns<R>(Plain<R>);

impl<R> Returns<R> {
    #[inline]
    pub fn new() -> Self {
        Self(Plain::new())
    }
}

impl<T, E> Returns<Result<T, E>> {
    #[inline]
    pub fn shape(&self) -> Fallible<T, E> {
        Fallible(PhantomData)
    }
}

impl<R> Deref for Returns<R> {
    type Target = Plain<R>;

    #[inline]
    fn deref(&self) -> &Plain<R> {
        &self.0
    }
}

/// Every `R` is a success.
#[derive(Debug)]
pub struct Plain<R>(Named<R>);

impl<R> Plain<R> {
    #[inline]
    pub fn new() -> Self {
        Self(PhantomData)
    }

    #[inline]
    pub fn shape(&self) -> Self {
        *self
    }

    /// The value of a success, or else what the function is to return.
    #[inline]
    pub fn split(self, returned: R) -> Result<R, R> {
        Ok(returned)
    }

    /// What the function returns for `value`.
    #[inline]
    pub fn success(self, value: R) -> R {
        value
    }
}

/// `Ok` is a success.
#[derive(Debug)]
pub struct Fallible<T, E>(Named<(T, E)>);

impl<T, E> Fallible<T, E> {
    /// The value of a success, or else what the function is to return.
    #[inline]
    pub fn split(self, returned: Result<T, E>) -> Result<T, Result<T, E>> {
        returned.map_err(Err)
    }

    /// What the function returns for `value`.
    #[inline]
    pub fn success(self, value: T) -> Result<T, E> {
        Ok(value)
    }
}

macro_rules! shape {
    ($shape:ident<$($parameter:ident),+> returns $returned:ty, holding $value:ty) => {
        impl<$($parameter),+> $shape<$($parameter),+> {
            /// The type of a success's value.
            #[inline]
            pub fn value(self) -> Named<$value> {
                PhantomData
            }

            /// Gives a closure the function's return type.
            #[inline]
            pub fn call(self, body: impl FnOnce() -> $returned) -> $returned {
                body()
            }

            /// Gives an async block the function's return type.
            #[inline]
            pub fn never(self) -> Option<$returned> {
                None
            }
        }

        impl<$($parameter),+> Clone for $shape<$($parameter),+> {
            fn clone(&self) -> Self {
                *self
            }
        }

        impl<$($parameter),+> Copy for $shape<$($parameter),+> {}
    };
}
shape!(Plain<R> returns R, holding R);
shape!(Fallible<T, E> returns Result<T, E>, holding T);

/// A cache's value, with advice for a function that returns something else.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be cached",
    label = "not `Clone + Send + Sync`",
    note = "each hit returns a clone: derive `Clone`, or return an `Arc<{Self}>`"
)]
pub trait CachedValue {}

#[diagnostic::do_not_recommend]
impl<V: Value> CachedValue for V {}

/// Puts the error for an unfit value on the return type.
#[inline]
pub fn check_value<V: CachedValue>(_: Named<V>) {}
