//! A value for each thread number, each on cache lines of its own.
//!
//! The first few are there from the start. The rest come in blocks that double in size, and a block
//! is allocated when a thread first needs it.

use std::sync::OnceLock;

use crossbeam_utils::CachePadded;

const FIRST: usize = 4;
/// Enough for 2^26 threads, which is more than a system allows.
const BLOCKS: usize = 24;

/// Block `n` has the numbers from `FIRST << n` up to twice that.
type Blocks<T> = [OnceLock<Box<[CachePadded<T>]>>; BLOCKS];

#[derive(Default)]
pub(crate) struct Stripes<T> {
    first: Box<[CachePadded<T>; FIRST]>,
    blocks: OnceLock<Box<Blocks<T>>>,
}

impl<T: Default> Stripes<T> {
    /// The stripe of `number`, if that is one of the first few.
    #[inline]
    pub(crate) fn get_if_low(&self, number: usize) -> Option<&T> {
        self.first.get(number).map(|stripe| &**stripe)
    }

    #[inline]
    pub(crate) fn get(&self, number: usize) -> &T {
        self.get_if_low(number).unwrap_or_else(|| {
            let index = (number / FIRST).ilog2() as usize;
            let length = FIRST << index;
            let block = self.blocks.get_or_init(Box::default)[index]
                .get_or_init(|| (0..length).map(|_| CachePadded::default()).collect());
            &block[number - length]
        })
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        let blocks = self.blocks.get().into_iter().flat_map(|all| all.iter());
        let rest = blocks.filter_map(OnceLock::get).flatten();
        self.first.iter().chain(rest).map(|stripe| &**stripe)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_blocks_in_use_take_room() {
        let stripes = Stripes::<u64>::default();
        for (number, allocated) in [(0, 4), (3, 4), (4, 8), (7, 8), (40, 40), (8, 48)] {
            stripes.get(number);
            assert_eq!(stripes.iter().count(), allocated, "after {number}");
        }
    }
}
