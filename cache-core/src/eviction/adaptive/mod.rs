//! The default policy: a recency window in front of a main space that admits by frequency.

mod ghosts;
mod sketch;

use super::ring::{Link, Links, Ring};
use super::{Entries, Pressure};
use crate::id::Id;
use ghosts::Ghosts;
use sketch::Sketch;

/// The most entries that a hand spares in one search.
const MAX_SWEEP: u32 = 128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Side {
    #[default]
    Window,
    Main,
    Parked,
}

#[derive(Clone, Copy, Debug, Default)]
struct Note {
    side: Side,
    rounds: u8,
    unrecorded: u8,
}

#[derive(Debug, Default)]
pub(crate) struct Adaptive {
    links: Links<Note>,
    rings: [Ring; 3],
    window_target: u32,
    sized_for: u32,
    sketch: Sketch,
    ghosts: Ghosts,
}

impl Adaptive {
    fn len(&self) -> u32 {
        self.rings[0].len() + self.rings[1].len()
    }

    fn window_is_over_target(&self) -> bool {
        self.rings[0].len() > self.window_target.max(self.len() / 100 + 1)
    }

    fn move_to(&mut self, side: Side, id: Id) {
        self.unlink(id);
        self.rings[side as usize].push_back(id, &mut self.links);
        self.links[id].note.side = side;
    }

    fn unlink(&mut self, id: Id) {
        self.rings[self.links[id].note.side as usize].remove(id, &mut self.links);
    }

    pub(super) fn insert(&mut self, id: Id, entries: &impl Entries) {
        let len = self.len();
        match self.ghosts.take(entries.hash(id)) {
            Some(Side::Window) => self.window_target = (self.window_target + 1).min(len),
            Some(_) => self.window_target = self.window_target.saturating_sub(1),
            None => {}
        }
        for _ in 0..2 {
            if self.window_is_over_target()
                && let Some(oldest) = self.rings[0].front()
            {
                self.move_to(Side::Main, oldest);
            }
        }
        let note = Note {
            unrecorded: 1,
            ..Note::default()
        };
        self.links.set(id, Link::new(note));
        self.rings[0].push_back(id, &mut self.links);
    }

    pub(super) fn unpark(&mut self, id: Id) {
        if self.links[id].note.side == Side::Parked {
            self.move_to(Side::Window, id);
        }
    }

    pub(super) fn remove(&mut self, id: Id, entries: &impl Entries) {
        self.record(id, entries.hits(id), entries);
        self.unlink(id);
    }

    fn record(&mut self, id: Id, hits: u8, entries: &impl Entries) -> u8 {
        let uses = hits + std::mem::take(&mut self.links[id].note.unrecorded);
        self.sketch.add(entries.hash(id), uses)
    }

    fn sweep(
        &mut self,
        side: Side,
        pressure: Pressure,
        keep: Id,
        entries: &impl Entries,
    ) -> Option<(Id, u8)> {
        let mut spared = 0;
        loop {
            let id = self.rings[side as usize].front_except(keep, &self.links)?;
            if !pressure.is_eased_by(id, entries) {
                self.move_to(Side::Parked, id);
                continue;
            }
            let hits = entries.hits(id);
            if hits != 0 {
                entries.set_hits(id, 0);
            }
            let count = self.record(id, hits, entries);
            let note = &mut self.links[id].note;
            let rounds = (note.rounds + hits).min(if side == Side::Main { 3 } else { 1 });
            if rounds == 0 || spared == MAX_SWEEP {
                return Some((id, count));
            }
            note.rounds = rounds - 1;
            spared += 1;
            self.rings[side as usize].turn_past(id, &self.links);
        }
    }

    pub(super) fn evict(
        &mut self,
        pressure: Pressure,
        keep: Id,
        entries: &impl Entries,
    ) -> Option<Id> {
        if pressure == Pressure::Count
            && let Some(id) = self.rings[2].front_except(keep, &self.links)
        {
            self.unlink(id);
            return Some(id);
        }
        let len = self.len();
        if len > self.sized_for + self.sized_for / 2 || len < self.sized_for / 4 {
            self.sized_for = len;
            self.sketch = Sketch::new(len as usize);
            self.ghosts = Ghosts::new(len as usize / 16 + 1);
        }
        let resident = self.sweep(Side::Main, pressure, keep, entries);
        let candidate = (resident.is_none() || self.window_is_over_target())
            .then(|| self.sweep(Side::Window, pressure, keep, entries))
            .flatten();
        let (side, victim) = match (candidate, resident) {
            (Some((candidate, new)), Some((resident, old))) if new > old => {
                self.move_to(Side::Main, candidate);
                (Side::Main, resident)
            }
            (Some((candidate, _)), _) => (Side::Window, candidate),
            (None, resident) => (Side::Main, resident?.0),
        };
        self.ghosts.record(side, entries.hash(victim));
        self.unlink(victim);
        Some(victim)
    }

    pub(super) fn checked_ids(&self, entries: &impl Entries) -> Vec<Id> {
        let mut ids = Vec::new();
        for side in [Side::Window, Side::Main, Side::Parked] {
            for id in self.rings[side as usize].checked_ids(&self.links) {
                assert_eq!(self.links[id].note.side, side);
                assert!(side != Side::Parked || entries.weight(id) == 0);
                ids.push(id);
            }
        }
        ids
    }
}
