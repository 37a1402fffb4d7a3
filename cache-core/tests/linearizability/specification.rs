//! What one key of a sequential map does.

use todc_utils::Specification;

/// Every value is written once, so an answer names its write.
pub type Value = u32;

/// An instant of a call, with its answer. Most calls are one step.
///
/// A load is two, since others may act while it runs: the contract is that it is stored unless a
/// write comes between them.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Read(Option<Value>),
    Contains(bool),
    /// A compare-and-replace that failed, because the value was not this one.
    Mismatch(Value),
    /// A write that does not return the old value.
    Write(Option<Value>),
    Exchange {
        old: Option<Value>,
        new: Option<Value>,
    },
    /// What a compute or a clear does first: a running load will not be stored.
    VoidLoad,
    /// What a clear does next. A load that began meanwhile goes on.
    Clear,
    BeginLoad(Value),
    StoreLoad(Value),
    FailLoad(Value),
    /// A call that would have loaded found this value, or joined its load.
    Obtain(Value),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Slot {
    value: Option<Value>,
    /// What the running load will give, unless it has been voided.
    loading: Option<Value>,
}

impl Slot {
    fn holding(value: Option<Value>) -> Self {
        Self {
            value,
            loading: None,
        }
    }

    /// The slot after `step`, if that can happen now.
    fn after(self, step: Step) -> Option<Self> {
        let Self { value, loading } = self;
        match step {
            Step::Read(seen) => (value == seen).then_some(self),
            Step::Contains(present) => (value.is_some() == present).then_some(self),
            Step::Mismatch(expected) => (value != Some(expected)).then(|| Self::holding(value)),
            Step::Write(new) => Some(Self::holding(new)),
            Step::Exchange { old, new } => (value == old).then(|| Self::holding(new)),
            Step::VoidLoad => Some(Self::holding(value)),
            Step::Clear => Some(Self {
                value: None,
                loading,
            }),
            Step::BeginLoad(new) => (self == Self::default()).then_some(Self {
                value: None,
                loading: Some(new),
            }),
            Step::StoreLoad(new) if loading == Some(new) => Some(Self::holding(loading)),
            Step::FailLoad(new) if loading == Some(new) => Some(Self::default()),
            Step::StoreLoad(_) | Step::FailLoad(_) => Some(self),
            Step::Obtain(got) => (value.or(loading) == Some(got)).then_some(self),
        }
    }
}

impl Specification for Slot {
    type State = Self;
    type Operation = Step;

    fn init() -> Self {
        Self::default()
    }

    fn apply(step: &Step, slot: &Self) -> (bool, Self) {
        slot.after(*step)
            .map_or((false, *slot), |next| (true, next))
    }
}
