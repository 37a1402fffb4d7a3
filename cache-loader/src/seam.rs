//! What the sibling crates build on. It is outside the compatibility promise, and changes in any
//! release: they depend on this crate's exact version.

use cache_core::seam::{Failure, Key};

use crate::LoadError;

/// The error for a key that a bulk load left out.
pub fn missing<E>(key: impl Key) -> LoadError<E> {
    LoadError::missing(key)
}

/// The error for a load that would wait for itself.
pub fn recursive<E>() -> LoadError<E> {
    LoadError::recursive()
}

/// The form in which those who waited for a load get its error.
pub fn to_failure<E: Send + Sync + 'static>(error: &LoadError<E>) -> Failure {
    error.to_failure()
}

/// The error that a waiter was given, if it is of this type.
pub fn from_failure<E: Send + Sync + 'static>(failure: Failure) -> Option<LoadError<E>> {
    LoadError::from_failure(failure)
}
