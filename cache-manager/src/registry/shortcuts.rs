//! Remembers what a name stood for, so that asking again takes no lock and clones no handle.
//!
//! The table is only ever added to. Each answer is filed under its name and its type.

use std::any::Any;
use std::sync::OnceLock;

const SLOTS: usize = 512;
/// How many slots a name may use. Once all are taken, further answers for it are not remembered.
const PROBES: usize = 8;

pub(crate) struct Shortcuts([OnceLock<Shortcut>; SLOTS]);

struct Shortcut {
    name: Box<str>,
    answer: Box<dyn Any + Send + Sync>,
}

impl Shortcuts {
    pub(crate) const fn new() -> Self {
        Self([const { OnceLock::new() }; SLOTS])
    }

    /// The first slot of a name. `seed` spreads those who ask for the same one. For a literal name,
    /// the compiler works this out.
    #[inline(always)]
    pub(crate) fn home(name: &str, seed: u32) -> usize {
        let mix = |hash: usize, byte: u8| hash.wrapping_mul(31).wrapping_add(byte.into());
        name.bytes().fold(seed as usize, mix) % SLOTS
    }

    #[inline(always)]
    pub(crate) fn at<T: Any>(&self, slot: usize, name: &str) -> Option<&T> {
        let shortcut = self.0[slot].get()?;
        let answer = shortcut.answer.downcast_ref()?;
        (*shortcut.name == *name).then_some(answer)
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn search<T: Any>(
        &self,
        home: usize,
        name: &str,
        is_current: fn(&T) -> bool,
    ) -> Option<&T> {
        let mut answers = Self::slots(home).filter_map(|slot| self.at(slot, name));
        answers.find(|answer| is_current(answer))
    }

    pub(crate) fn add(&self, home: usize, name: &str, answer: impl Any + Send + Sync) {
        if let Some(free) = Self::slots(home).find(|&slot| self.0[slot].get().is_none()) {
            // Whoever loses a race for the slot tries again on its next call.
            self.0[free].get_or_init(|| Shortcut {
                name: name.into(),
                answer: Box::new(answer),
            });
        }
    }

    fn slots(home: usize) -> impl Iterator<Item = usize> {
        (home..home + PROBES).map(|slot| slot % SLOTS)
    }
}
