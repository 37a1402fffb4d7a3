//! Keys and values that notice being used after they were dropped or overwritten.

use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::hint::black_box;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use cache_core::seam::Key;

use crate::faults::{Site, pass};

/// A key or a value. A key's number is below `KEY_LIMIT`, and a value's is unique.
pub trait Item: Key + Debug {
    fn new(number: u64) -> Self;

    /// Panics if the item is damaged.
    fn number(&self) -> u64;

    /// Passes `site` between two readings, since a pause there is when a writer could free it.
    fn number_at(&self, site: Site) -> u64 {
        let number = self.number();
        pass(site);
        assert_eq!(black_box(self).number(), number, "changed under a reader");
        number
    }

    /// A new value for this key.
    fn value(&self) -> Self {
        static SERIAL: AtomicU64 = AtomicU64::new(1);
        Self::new(SERIAL.fetch_add(1, Relaxed) * KEY_LIMIT + self.number())
    }

    #[track_caller]
    fn assert_owns(&self, value: &Self) {
        let owner = value.number() % KEY_LIMIT;
        assert_eq!(owner, self.number(), "the value of another key");
    }
}

/// A prime, so that the weights and lifetimes of one key's values differ.
const KEY_LIMIT: u64 = 65_537;

/// A number and its complement.
#[derive(Debug)]
struct Sealed([u64; 2]);

impl Sealed {
    fn new(number: u64) -> Self {
        Self([number, !number])
    }

    fn number(&self) -> u64 {
        let [number, complement] = self.0;
        assert_eq!(number, !complement, "used after its drop, or half written");
        number
    }
}

static MADE: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);

/// Owns heap memory, and counts constructions and drops.
#[derive(Debug)]
pub struct Counted(Box<Sealed>);

impl Counted {
    pub fn made() -> u64 {
        MADE.load(Relaxed)
    }

    pub fn alive() -> u64 {
        let alive = Self::made().checked_sub(DROPPED.load(Relaxed));
        alive.expect("more drops than constructions")
    }
}

impl Item for Counted {
    fn new(number: u64) -> Self {
        MADE.fetch_add(1, Relaxed);
        Self(Box::new(Sealed::new(number)))
    }

    fn number(&self) -> u64 {
        self.0.number()
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.0 = [self.number(); 2];
        black_box(&self.0);
        DROPPED.fetch_add(1, Relaxed);
        pass(Site::Destructor);
    }
}

/// Has no destructor, so the cache reuses its nodes, where AddressSanitizer sees nothing.
#[derive(Debug)]
pub struct Plain(Sealed);

impl Item for Plain {
    fn new(number: u64) -> Self {
        Self(Sealed::new(number))
    }

    fn number(&self) -> u64 {
        self.0.number()
    }
}

macro_rules! pass_sites {
    ($($item:ty),+) => {$(
        impl Hash for $item {
            fn hash<H: Hasher>(&self, state: &mut H) {
                state.write_u64(self.number_at(Site::Hash));
            }
        }

        impl PartialEq for $item {
            fn eq(&self, other: &Self) -> bool {
                let theirs = other.number();
                let ours = self.number_at(Site::Eq);
                assert_eq!(black_box(other).number(), theirs, "changed under a reader");
                ours == theirs
            }
        }

        impl Eq for $item {}

        impl Clone for $item {
            fn clone(&self) -> Self {
                Self::new(self.number_at(Site::Clone))
            }
        }
    )+};
}

pass_sites!(Counted, Plain);
