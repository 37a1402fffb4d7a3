//! Learns which of its methods a loader leaves to their defaults.
//!
//! Several keys reload in one call to a loader's own `load_all`, unless that would go past a `reload`
//! of its own. No bound can ask which methods an impl overrides, so each default is made to say so, and
//! to do nothing, when it is called to find out.

use std::any::TypeId;
use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    LoadAll,
    Reload,
}

thread_local! {
    /// The loader and the method that are being called to find out.
    static ASKED: Cell<Option<(TypeId, Method)>> = const { Cell::new(None) };
}

/// The result of a call to `method` of an `L`, unless that is the default.
pub(crate) fn unless_default<L: ?Sized + 'static, T>(
    method: Method,
    call: impl FnOnce() -> T,
) -> Option<T> {
    struct Restore(Option<(TypeId, Method)>);
    impl Drop for Restore {
        fn drop(&mut self) {
            ASKED.set(self.0);
        }
    }
    let _restore = Restore(ASKED.replace(Some((TypeId::of::<L>(), method))));
    let result = call();
    ASKED.get().map(|_| result)
}

/// Called by the default `method` of an `L`. Returns whether its result is going to be dropped.
pub(crate) fn owns_up<L: ?Sized + 'static>(method: Method) -> bool {
    let is_asked = ASKED.get() == Some((TypeId::of::<L>(), method));
    if is_asked {
        ASKED.set(None);
    }
    is_asked
}

/// How the default blocking `reload` leaves, since it has no value to return without a load. It
/// passes through none of the user's code, and no panic hook hears of it.
struct Left;

/// Leaves the default blocking `reload`. Where nothing unwinds, that makes one load in vain.
pub(crate) fn leave() {
    if cfg!(panic = "unwind") {
        panic::resume_unwind(Box::new(Left));
    }
}

/// [`unless_default`] for the blocking `reload`.
pub(crate) fn unless_default_reload<L: ?Sized + 'static, T>(call: impl FnOnce() -> T) -> Option<T> {
    let call = AssertUnwindSafe(|| unless_default::<L, T>(Method::Reload, call));
    match panic::catch_unwind(call) {
        Ok(result) => result,
        Err(payload) if payload.is::<Left>() => None,
        Err(payload) => panic::resume_unwind(payload),
    }
}
