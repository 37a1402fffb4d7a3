//! Tells the process that made something from a forked child, which has a copy of it.
//!
//! A child inherits sockets, files and locks, but none of the threads that served or held them. So
//! check before taking any lock, and in a child forget what was inherited rather than drop it.

use std::sync::OnceLock;

use crate::{TierError, TierErrorKind};

/// The process in which this was made.
#[derive(Clone, Debug)]
pub(crate) struct Process(forkguard::Guard);

impl Process {
    pub(crate) fn current() -> Self {
        Self(forkguard::new())
    }

    /// It costs one load from memory.
    pub(crate) fn is_current(&self) -> bool {
        // Asking moves a guard to the asker's process, so a copy is asked.
        !self.0.clone().detected_fork()
    }

    /// Fails in a forked child.
    pub(crate) fn check(&self) -> Result<(), TierError> {
        if self.is_current() {
            return Ok(());
        }
        let message = "the tier was opened before this process was forked, and belongs to the \
                       parent; build the cache after the fork";
        Err(TierError::new(TierErrorKind::Closed, message))
    }
}

/// A `static` of which each process has its own. A child never touches its parent's.
pub(crate) struct PerProcess<T>(OnceLock<Box<Generation<T>>>);

struct Generation<T> {
    process: Process,
    value: OnceLock<T>,
    child: PerProcess<T>,
}

impl<T> PerProcess<T> {
    pub(crate) const fn new() -> Self {
        Self(OnceLock::new())
    }

    pub(crate) fn get_or_init(&self, init: impl FnOnce() -> T) -> &T {
        let generation = self.0.get_or_init(|| {
            Box::new(Generation {
                process: Process::current(),
                value: OnceLock::new(),
                child: Self::new(),
            })
        });
        if generation.process.is_current() {
            generation.value.get_or_init(init)
        } else {
            generation.child.get_or_init(init)
        }
    }
}
