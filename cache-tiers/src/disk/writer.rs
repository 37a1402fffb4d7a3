//! The thread that commits the buffer's batches, one at a time.

use std::time::Duration;

use super::Shared;
use super::buffer::{Batch, Work};
use super::entry::Millis;
use crate::TierError;

pub(super) fn run(shared: &Shared, sweep_interval: Duration) -> Result<(), TierError> {
    loop {
        match shared.buffer.take(sweep_interval) {
            // A failure reaches callers through the buffer.
            Work::More(batch) => drop(commit(shared, &batch)),
            Work::Last(batch) => {
                let committed = commit(shared, &batch);
                let closed = shared.store.close();
                return committed.and(shared.buffer.take_loss()).and(closed);
            }
        }
    }
}

fn commit(shared: &Shared, batch: &Batch) -> Result<(), TierError> {
    let outcome = shared.store.commit(batch, Millis::of(shared.context.now()));
    if let Err(error) = &outcome
        && shared.buffer.is_working()
    {
        log::warn!("a disk tier cannot write, and will keep trying: {error}");
    }
    shared.buffer.end(batch, outcome.clone());
    outcome
}
