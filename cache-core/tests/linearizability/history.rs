//! Timed steps, and the search for an order among them, which is `todc-utils`'s.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use todc_utils::{Action, History, WGLChecker};

use crate::specification::{Slot, Step};

/// Logical time: each reading is later than all that came before it.
#[derive(Default)]
pub struct Clock(AtomicU64);

impl Clock {
    pub fn now(&self) -> u64 {
        self.0.fetch_add(1, SeqCst)
    }
}

/// A step that took effect at some instant of its span.
#[derive(Clone, Debug)]
pub struct Event {
    pub thread: u32,
    pub key: u32,
    pub span: Range<u64>,
    pub step: Step,
}

/// Judges the events of one key.
pub fn is_linearizable(events: &[Event]) -> bool {
    // The steps of one call can share a span, so each counts as a process of its own.
    let ends = events.iter().enumerate().flat_map(|(process, event)| {
        [
            (event.span.start, (process, Action::Call(event.step))),
            (event.span.end, (process, Action::Response(event.step))),
        ]
    });
    let mut ends: Vec<_> = ends.collect();
    ends.sort_by_key(|&(time, _)| time);
    let actions = ends.into_iter().map(|(_, action)| action).collect();
    WGLChecker::<Slot>::is_linearizable(History::from_actions(actions))
}

/// Whether two threads were ever in a call at once.
pub fn overlaps(events: &[Event]) -> bool {
    let begins_during =
        |a: &Event, b: &Event| a.thread != b.thread && b.span.contains(&a.span.start);
    events
        .iter()
        .any(|a| events.iter().any(|b| begins_during(a, b)))
}
