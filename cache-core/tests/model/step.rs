//! The calls that a run makes, and how they are drawn.

use std::time::Duration;

use fastrand::Rng;

use crate::model::Model;
use crate::shape::{Bounds, Key, Shape, Timing, Value};

#[derive(Clone, Copy, Debug)]
pub enum Form {
    Own,
    Shared,
    Async,
}

#[derive(Clone, Debug)]
pub enum Step {
    Get(Key),
    GetAll(Vec<Key>),
    /// `None` is a load that fails.
    Load(Key, Option<Value>, Form),
    /// Starts a load of a missing key, and leaves it held.
    BeginLoad(Key, Value),
    /// These two take a position among the held loads.
    EndLoad(usize),
    CancelLoad(usize),
    Put(Key, Value),
    PutWithTtl(Key, Value, Duration),
    PutAll(Vec<(Key, Value)>),
    GetAndPut(Key, Value),
    PutIfAbsent(Key, Value),
    Replace(Key, Value),
    CompareAndReplace(Key, Value, Value),
    Compute(Key, Option<Value>),
    FailToCompute(Key),
    Invalidate(Key),
    InvalidateMany(Vec<Key>),
    Remove(Key),
    /// These two remove values whose serial is a multiple of the number.
    RemoveIf(Key, u32),
    InvalidateIf(u32),
    InvalidateAll,
    SetMaximumSize(u64),
    SetMaximumWeight(u64),
    CleanUp,
    Advance(Duration),
}

/// All that a call gave back, and all that it showed to its closure.
#[derive(Debug, PartialEq, Eq)]
pub enum Answer {
    Nothing,
    Flag(bool),
    Value(Option<Value>),
    Entries(Vec<(Key, Value)>),
    Computed {
        shown: Option<Value>,
        returned: Option<Value>,
    },
}

pub struct Script {
    shape: Shape,
    random: Rng,
    serial: u32,
}

impl Script {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            random: Rng::with_seed(shape.seed),
            serial: 0,
        }
    }

    pub fn next(&mut self, model: &Model) -> Step {
        // A large cache needs a long while between upheavals to fill.
        if self.random.u32(..self.shape.scale.keys + 10) == 0 {
            return self.upheaval();
        }
        let (key, value) = (self.key(), self.value());
        let held = model.held_loads();
        match self.random.u8(..100) {
            0..16 => Step::Get(key),
            16..18 => Step::GetAll(self.keys()),
            // A load would wait for the held one, which only this thread can end.
            18..35 if model.is_loading(key) => Step::Get(key),
            18..31 => {
                let form = [Form::Own, Form::Shared, Form::Async][self.random.usize(..3)];
                Step::Load(key, (self.random.u8(..5) > 0).then_some(value), form)
            }
            31..35 if model.value(key).is_none() => Step::BeginLoad(key, value),
            35..38 if held > 0 => Step::EndLoad(self.random.usize(..held)),
            38 if held > 0 => Step::CancelLoad(self.random.usize(..held)),
            39..43 if self.shape.timing != Timing::None => {
                Step::PutWithTtl(key, value, self.span())
            }
            43..46 => Step::PutAll(self.keys().into_iter().map(|k| (k, self.value())).collect()),
            46..49 => Step::GetAndPut(key, value),
            49..53 => Step::PutIfAbsent(key, value),
            53..56 => Step::Replace(key, value),
            56..60 => {
                let right = model.value(key).filter(|_| self.random.bool());
                Step::CompareAndReplace(key, right.unwrap_or(value), value)
            }
            60..65 => Step::Compute(key, (self.random.u8(..4) > 0).then_some(value)),
            65 => Step::FailToCompute(key),
            66..68 => Step::Invalidate(key),
            68 => Step::InvalidateMany(self.keys()),
            69..71 => Step::Remove(key),
            71..73 => Step::RemoveIf(key, 2),
            73..84 => Step::Advance(Duration::from_nanos(self.random.u64(..8))),
            _ => Step::Put(key, value),
        }
    }

    fn upheaval(&mut self) -> Step {
        let keys = u64::from(self.shape.scale.keys);
        let is_bounded = self.shape.bounds != Bounds::None;
        match self.random.u8(..10) {
            0 => Step::InvalidateAll,
            1 | 2 => Step::InvalidateIf(3),
            3 | 4 if is_bounded => Step::SetMaximumSize(self.random.u64(..keys * 2 / 3)),
            5 if is_bounded => Step::SetMaximumWeight(self.random.u64(..keys * 2)),
            6 | 7 => Step::Advance(self.span()),
            _ => Step::CleanUp,
        }
    }

    /// Low keys are the more popular.
    fn key(&mut self) -> Key {
        let keys = self.shape.scale.keys;
        self.random.u32(..keys).min(self.random.u32(..keys * 2))
    }

    fn keys(&mut self) -> Vec<Key> {
        (0..self.random.u8(..5)).map(|_| self.key()).collect()
    }

    fn span(&mut self) -> Duration {
        Duration::from_nanos(self.random.u64(..self.shape.typical_life() * 3 / 2))
    }

    fn value(&mut self) -> Value {
        self.serial += 1;
        let lightest = u64::from(!self.shape.has_weightless_values());
        let weight = match self.random.u32(..self.shape.scale.keys) {
            0 => self.random.u64(1..u64::from(self.shape.scale.keys) * 2),
            _ => self.random.u64(lightest..6),
        };
        Value {
            serial: self.serial,
            weight,
            life: (self.random.u8(..6) > 0).then(|| self.span()),
        }
    }
}
