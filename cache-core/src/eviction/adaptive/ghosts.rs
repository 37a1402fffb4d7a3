//! Fingerprints of the keys that each side evicted last.

use super::Side;

/// A direct-mapped table: a newer fingerprint overwrites an older one, so each side recalls about
/// as many evictions as there are slots.
#[derive(Debug, Default)]
pub(super) struct Ghosts(Box<[[u16; 2]]>);

impl Ghosts {
    pub(super) fn new(slots: usize) -> Self {
        Self(vec![[0; 2]; slots].into())
    }

    #[inline]
    fn slot(&mut self, hash: u32) -> Option<&mut [u16; 2]> {
        let index = (u64::from(hash) * self.0.len() as u64) >> 32;
        self.0.get_mut(index as usize)
    }

    #[inline]
    pub(super) fn record(&mut self, side: Side, hash: u32) {
        if let Some(slot) = self.slot(hash) {
            slot[side as usize] = hash as u16 | 1;
        }
    }

    /// The side that lately evicted this key, which is then forgotten.
    #[inline]
    pub(super) fn take(&mut self, hash: u32) -> Option<Side> {
        let slot = self.slot(hash)?;
        let side = [Side::Window, Side::Main]
            .into_iter()
            .find(|&side| slot[side as usize] == hash as u16 | 1)?;
        slot[side as usize] = 0;
        Some(side)
    }
}
