//! A count-min sketch of how often keys were used, resident or not.

/// Four rows of sixteen 4-bit counters. All of a key's counters lie in one block.
type Block = [u64; 4];

/// Increments for each block between two halvings of it.
const PERIOD: u32 = 240;

#[derive(Debug, Default)]
pub(super) struct Sketch {
    blocks: Box<[Block]>,
    increments: u32,
    next_to_halve: usize,
}

impl Sketch {
    pub(super) fn new(entries: usize) -> Self {
        Self {
            blocks: vec![[0; 4]; entries / 4 + 1].into(),
            ..Self::default()
        }
    }

    /// Adds `uses` to the key's count, and returns the new count.
    #[inline]
    pub(super) fn add(&mut self, hash: u32, uses: u8) -> u8 {
        let index = (u64::from(hash) * self.blocks.len() as u64) >> 32;
        let Some(block) = self.blocks.get_mut(index as usize) else {
            return 0;
        };
        let shifts = [0, 4, 8, 12].map(|bit| (hash >> bit & 15) * 4);
        let counts = [0, 1, 2, 3].map(|row| block[row] >> shifts[row] & 15);
        let old = counts.into_iter().fold(15, u64::min);
        let new = (old + u64::from(uses)).min(15);
        for row in 0..4 {
            block[row] += new.saturating_sub(counts[row]) << shifts[row];
        }
        self.increments += u32::from(uses);
        if self.increments >= PERIOD {
            self.increments -= PERIOD;
            for row in &mut self.blocks[self.next_to_halve] {
                *row = *row >> 1 & 0x7777_7777_7777_7777;
            }
            self.next_to_halve = (self.next_to_halve + 1) % self.blocks.len();
        }
        new as u8
    }
}
