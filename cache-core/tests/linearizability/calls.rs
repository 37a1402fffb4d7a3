//! Making random calls, and noting each as steps.

use std::ops::Range;
use std::thread;

use crate::history::{Clock, Event};
use crate::shape::{LIFETIME, Shape, Subject};
use crate::specification::{Step, Value};

pub const KEYS: u32 = 2;

/// Gives way now and then, so that calls overlap even on one core.
fn pause() {
    if fastrand::u8(..4) == 0 {
        thread::yield_now();
    }
}

/// A value that pauses in the middle of reads and writes.
#[derive(PartialEq)]
pub struct Pausing(Value);

impl Clone for Pausing {
    fn clone(&self) -> Self {
        pause();
        Self(self.0)
    }
}

fn plain(value: Option<Pausing>) -> Option<Value> {
    value.map(|value| value.0)
}

fn is_even(value: &Pausing) -> bool {
    pause();
    value.0.is_multiple_of(2)
}

pub struct Caller<'a> {
    cache: &'a Subject,
    shape: Shape,
    clock: &'a Clock,
    thread: u32,
    last_value: Value,
    events: Vec<Event>,
}

impl<'a> Caller<'a> {
    pub fn new(cache: &'a Subject, shape: Shape, clock: &'a Clock, thread: u32) -> Self {
        Self {
            cache,
            shape,
            clock,
            thread,
            last_value: (thread + 1) * 100,
            events: Vec::new(),
        }
    }

    pub fn into_events(self) -> Vec<Event> {
        self.events
    }

    fn new_value(&mut self) -> Value {
        self.last_value += 1;
        self.last_value
    }

    fn timed<R>(&self, call: impl FnOnce(&Subject) -> R) -> (Range<u64>, R) {
        let start = self.clock.now();
        let answer = call(self.cache);
        (start..self.clock.now(), answer)
    }

    fn note(&mut self, key: u32, span: &Range<u64>, step: Step) {
        self.events.push(Event {
            thread: self.thread,
            key,
            span: span.clone(),
            step,
        });
    }

    fn one_step(&mut self, key: u32, call: impl FnOnce(&Subject) -> Step) {
        let (span, step) = self.timed(call);
        self.note(key, &span, step);
    }

    pub fn map_operation(&mut self) {
        let (key, value, shape) = (fastrand::u32(..KEYS), self.new_value(), self.shape);
        match fastrand::u8(..24) {
            0..5 => _ = self.read(key),
            5 => self.one_step(key, |cache| Step::Contains(cache.contains_key(&key))),
            6..14 => self.one_step(key, |cache| write(cache, shape, key, value)),
            14 => self.invalidate(),
            15 | 16 => self.compare_and_replace(key, value),
            17 => self.one_step(key, |cache| remove_if(cache, key)),
            18..21 => {
                let (span, step) = self.timed(|cache| compute(cache, key, value));
                self.note(key, &span, Step::VoidLoad);
                self.note(key, &span, step);
            }
            21 => self.invalidate_all(),
            // Other keys make the table grow.
            _ => (self.cache).put_all((0..4).map(|n| (value * 4 + n, Pausing(0)))),
        }
    }

    fn read(&mut self, key: u32) -> Option<Value> {
        let (span, seen) = self.timed(|cache| plain(cache.get_if_present(&key)));
        self.note(key, &span, Step::Read(seen));
        seen
    }

    pub fn read_every_key(&mut self) {
        (0..KEYS).for_each(|key| _ = self.read(key));
    }

    pub fn invalidate(&mut self) {
        let key = fastrand::u32(..KEYS);
        let (span, ()) = self.timed(|cache| cache.invalidate(&key));
        self.note(key, &span, Step::Write(None));
    }

    fn compare_and_replace(&mut self, key: u32, value: Value) {
        let expected = self.read(key).unwrap_or(0);
        pause();
        self.one_step(key, |cache| {
            if cache.compare_and_replace(key, &Pausing(expected), Pausing(value)) {
                let (old, new) = (Some(expected), Some(value));
                Step::Exchange { old, new }
            } else {
                Step::Mismatch(expected)
            }
        });
    }

    fn invalidate_all(&mut self) {
        let (span, ()) = self.timed(Subject::invalidate_all);
        for key in 0..KEYS {
            self.note(key, &span, Step::VoidLoad);
            self.note(key, &span, Step::Clear);
        }
    }

    /// It can void loads any number of times, unseen, so it stays out of histories with loads.
    pub fn invalidate_if(&mut self) {
        let mut judged = Vec::new();
        let (span, ()) = self.timed(|cache| {
            cache.invalidate_if(|&key, value| {
                judged.push((key, Some(value.0)));
                is_even(value)
            });
        });
        for key in 0..KEYS {
            // Only a key that was absent at some instant may escape judgement.
            if judged.iter().all(|&(judged, _)| judged != key) {
                judged.push((key, None));
            }
        }
        for (key, old) in judged {
            let new = old.filter(|old| !old.is_multiple_of(2));
            self.note(key, &span, Step::Exchange { old, new });
        }
    }

    pub fn load(&mut self) {
        let (key, value, clock) = (fastrand::u32(..KEYS), self.new_value(), self.clock);
        let (succeeds, mut ran) = (fastrand::u8(..4) > 0, None);
        let (span, answer) = self.timed(|cache| {
            cache.try_get_or_load(&key, || {
                let began = clock.now();
                thread::yield_now();
                ran = Some(began..clock.now());
                succeeds.then_some(Pausing(value)).ok_or(())
            })
        });
        let answer = plain(answer.ok());
        let Some(ran) = ran else {
            let answer = answer.expect("a caller got another's error");
            return self.note(key, &span, Step::Obtain(answer));
        };
        assert_eq!(answer, succeeds.then_some(value), "a leader's own answer");
        self.note(key, &(span.start..ran.start), Step::BeginLoad(value));
        let end = answer.map_or(Step::FailLoad(value), Step::StoreLoad);
        self.note(key, &(ran.end..span.end), end);
    }
}

fn write(cache: &Subject, shape: Shape, key: u32, value: Value) -> Step {
    let (new, value) = (Some(value), Pausing(value));
    let (old, new) = match fastrand::u8(..6) {
        0 if shape.allows_lifetimes() => {
            cache.put_with_ttl(key, value, LIFETIME);
            return Step::Write(new);
        }
        0 | 1 => {
            cache.put(key, value);
            return Step::Write(new);
        }
        2 => (plain(cache.remove(&key)), None),
        3 => (plain(cache.get_and_put(key, value)), new),
        4 => {
            let old = plain(cache.put_if_absent(key, value));
            (old, old.or(new))
        }
        _ => {
            let old = plain(cache.replace(key, value));
            (old, old.and(new))
        }
    };
    Step::Exchange { old, new }
}

/// One of the calls that run a closure between their read and their write.
fn compute(cache: &Subject, key: u32, value: Value) -> Step {
    let mut old = None;
    let mut update = |seen| {
        old = plain(seen);
        pause();
        (fastrand::u8(..4) > 0).then_some(Pausing(value))
    };
    let new = if fastrand::u8(..3) > 0 {
        plain(cache.compute(key, update))
    } else {
        let updated = cache.try_compute(key, |seen| update(seen).map(Some).ok_or(()));
        updated.map_or(old, plain)
    };
    Step::Exchange { old, new }
}

/// Unless it removes a value it is only a read, and voids no load.
fn remove_if(cache: &Subject, key: u32) -> Step {
    let mut old = None;
    let removed = cache.remove_if(&key, |seen| {
        old = Some(seen.0);
        is_even(seen)
    });
    assert_eq!(plain(removed), old.filter(|old| old.is_multiple_of(2)));
    match old {
        Some(value) if value.is_multiple_of(2) => Step::Exchange { old, new: None },
        _ => Step::Read(old),
    }
}
