//! The default policy: a window for newcomers, in front of a main space that they must earn.
//!
//! Both are CLOCKs, so a hit only raises the entry's counter, and a hand collects it later. An entry
//! that leaves the window is evicted unless it has been reused, and either came back sooner than
//! main's next victim has been idle, or was used clearly more often. [`History`] recalls the uses of
//! keys that have left, and [`Balance`] tunes the window's size and the strictness of that test.
//!
//! An entry's record is taken out of the history when it leaves the window, and put back when it
//! leaves the cache, so the usual miss touches one bucket.

mod balance;
mod history;
mod usage;

use super::ring::{Link, Links, Ring, renumber_links};
use super::{Entries, Pressure};
use crate::id::{Id, Renumbering};
use balance::{Balance, Side};
use history::History;
use usage::{MissClock, Tick, Usage};

/// The most entries that a hand spares in one search. It bounds the time of a write, whatever
/// readers do to the counters meanwhile.
const MAX_SPARED: u32 = 32;
/// The most entries that one call moves from the window to main.
const MAX_PROMOTIONS: u32 = 4;
/// The most laps of main that an entry survives without another hit.
const MAX_LAPS: u8 = 3;
/// The count at which an entry has shown reuse without leaving the window. It has then been hit on
/// two separate laps, which a single burst of reads does not achieve.
const PROVEN_IN_WINDOW: u8 = 3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Place {
    #[default]
    Window,
    Main,
    /// Weighs nothing, and was reached by a hand under weight pressure.
    Parked,
}

/// What is known of a resident entry, packed so that its link takes 12 bytes.
#[derive(Clone, Copy, Debug, Default)]
struct Note {
    seen: Tick,
    /// The count in the low four bits, and above it the laps of main that are left to it.
    count_and_laps: u8,
    place: Place,
}

const _: () = assert!(size_of::<Link<Note>>() == 12);

impl Note {
    #[inline]
    fn usage(self) -> Usage {
        let (seen, count) = (self.seen, self.count_and_laps & Usage::MAX_COUNT);
        Usage { seen, count }
    }

    #[inline]
    fn laps(self) -> u8 {
        self.count_and_laps >> 4
    }

    #[inline]
    fn set(&mut self, usage: Usage, laps: u8) {
        (self.seen, self.count_and_laps) = (usage.seen, laps << 4 | usage.count);
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Adaptive {
    links: Links<Note>,
    /// Indexed by [`Place`].
    rings: [Ring; 3],
    clock: MissClock,
    balance: Balance,
    history: History,
    /// The length that the history and the ghosts were made for, at the first eviction or since.
    sized_for: u32,
    /// How far the window may exceed its target before entries enter main untested.
    slack: u32,
}

impl Adaptive {
    #[inline(always)]
    pub(super) fn insert(&mut self, id: Id, entries: &impl Entries) {
        let len = self.len();
        if self.clock.advance(len) {
            self.balance.on_tick(self.clock.now(), len);
        }
        self.balance.on_miss(entries.hash(id), len);
        // No eviction has trimmed the window, so the cache has room, or the target has fallen.
        let limit = self.balance.window_target() + self.slack;
        if self.ring(Place::Window).len() > limit {
            self.spill_window(limit, entries);
        }
        let note = Note {
            seen: self.clock.now(),
            count_and_laps: 1,
            place: Place::Window,
        };
        self.links.set(id, Link::new(note));
        self.rings[Place::Window as usize].push_back(id, &mut self.links);
    }

    /// Makes an entry that has gained weight evictable again.
    pub(super) fn unpark(&mut self, id: Id) {
        if self.links[id].note.place == Place::Parked {
            self.move_to(Place::Window, id);
        }
    }

    /// The key's usage is remembered, so that a popular key does not start afresh when it expires.
    pub(super) fn remove(&mut self, id: Id, entries: &impl Entries) {
        let (hash, hits) = (entries.hash(id), entries.hits(id));
        let mut usage = self.recall(id, hash).0;
        if hits != 0 {
            usage = usage.plus(hits, self.clock.now());
        }
        self.history.put(hash, usage);
        self.unlink(id);
    }

    /// The entry that the next eviction looks at first.
    #[inline]
    pub(crate) fn next_candidate(&self) -> Option<Id> {
        self.ring(Place::Window).front()
    }

    /// Where the eviction of a key will look for its history, for a caller that can prefetch it.
    #[inline]
    pub(crate) fn history_address(&self, hash: u32) -> *const () {
        self.history.address(hash)
    }

    /// The usual outcome of [`Self::evict`], reached in far fewer steps: the entry at the
    /// window's end was never hit, and its key is not in the history.
    #[inline(always)]
    pub(super) fn evict_stranger(
        &mut self,
        pressure: Pressure,
        keep: Id,
        entries: &impl Entries,
    ) -> Option<Id> {
        let window = &mut self.rings[Place::Window as usize];
        let id = window.front()?;
        let (hash, usage) = (entries.hash(id), self.links[id].note.usage());
        let is_stranger = window.len() > self.balance.window_target()
            && id != keep
            && entries.hits(id) == 0
            && usage.count < PROVEN_IN_WINDOW
            && pressure.is_eased_by(id, entries)
            && self.history.put_if_unknown(hash, usage);
        is_stranger.then(|| {
            window.remove(id, &mut self.links);
            self.balance.on_eviction(Side::Window, hash);
            id
        })
    }

    #[inline]
    pub(super) fn evict(
        &mut self,
        pressure: Pressure,
        keep: Id,
        entries: &impl Entries,
    ) -> Option<Id> {
        let len = self.len();
        if len > self.sized_for + self.sized_for / 4 || len < self.sized_for / 2 {
            self.resize(len);
        }
        match pressure {
            // Entries of unequal weight do not leave one for one. The window absorbs the
            // difference, or else the room that a heavy entry leaves would go to untested ones.
            Pressure::Weight => self.slack = len / 16,
            Pressure::Count if self.ring(Place::Parked).len() != 0 => {
                if let Some(id) = self.evict_parked(keep, entries) {
                    return Some(id);
                }
            }
            Pressure::Count => {}
        }
        let excess = (self.ring(Place::Window).len()).saturating_sub(self.balance.window_target());
        for _ in 0..excess.min(MAX_PROMOTIONS) {
            let Some(candidate) = self.sweep(Place::Window, pressure, keep, entries) else {
                break;
            };
            if !self.admit(candidate, pressure, keep, entries) {
                self.unlink(candidate);
                return Some(candidate);
            }
        }
        self.evict_resident(pressure, keep, entries)
    }

    /// Promotes the entry at the window's end if it has earned that, and else records its eviction.
    #[inline]
    fn admit(&mut self, id: Id, pressure: Pressure, keep: Id, entries: &impl Entries) -> bool {
        let hash = entries.hash(id);
        let count_in_window = self.links[id].note.usage().count;
        let (usage, gap) = self.recall(id, hash);
        if let Some(gap) = (count_in_window >= PROVEN_IN_WINDOW).then_some(0).or(gap)
            && let Some(victim) = self.sweep(Place::Main, pressure, keep, entries)
            && self.outranks(usage, gap, self.links[victim].note.usage())
        {
            self.promote(id, hash, usage);
            return true;
        }
        // A key that keeps coming back, and is never hit in the window, belongs to a loop. If the
        // loop is just too long for the cache, its ghosts would widen the window without end.
        if gap.is_none() || count_in_window > 1 {
            self.balance.on_eviction(Side::Window, hash);
        }
        self.history.put(hash, usage);
        false
    }

    /// Whether a candidate that came back after `gap` deserves the victim's place.
    #[inline]
    fn outranks(&self, candidate: Usage, gap: u16, victim: Usage) -> bool {
        let now = self.clock.now();
        // Idleness is taken as of the candidate's last use, and a lead of one use is not enough.
        // Otherwise each key of a loop would displace one that is about to be read.
        let idle = (now.since(victim.seen)).saturating_sub(now.since(candidate.seen));
        self.balance.prefers(gap, idle, self.len())
            || candidate.count_at(now) > victim.count_at(now) + 1
    }

    /// Evicts main's victim, or failing that the window's.
    fn evict_resident(
        &mut self,
        pressure: Pressure,
        keep: Id,
        entries: &impl Entries,
    ) -> Option<Id> {
        // Evictions with no insert between them, as when the bound is lowered, see no tick.
        self.balance.fit(self.len());
        let Some(id) = self.sweep(Place::Main, pressure, keep, entries) else {
            let id = self.sweep(Place::Window, pressure, keep, entries)?;
            self.remove(id, entries);
            return Some(id);
        };
        let (hash, usage) = (entries.hash(id), self.links[id].note.usage());
        self.balance.on_eviction(Side::Main, hash);
        self.history.put(hash, usage);
        self.unlink(id);
        Some(id)
    }

    /// Parked entries have had their turn, so they go first, unless they have been hit since.
    #[cold]
    fn evict_parked(&mut self, keep: Id, entries: &impl Entries) -> Option<Id> {
        let id = self.ring(Place::Parked).front_except(keep, &self.links)?;
        if entries.hits(id) != 0 {
            self.move_to(Place::Main, id);
            return None;
        }
        self.remove(id, entries);
        Some(id)
    }

    /// Moves a hand to the first entry that has no hits to its credit, which stays in its ring.
    #[inline(always)]
    fn sweep(
        &mut self,
        place: Place,
        pressure: Pressure,
        keep: Id,
        entries: &impl Entries,
    ) -> Option<Id> {
        // Hits in the window come in bursts, which say little about later use: they count as one.
        let most = if place == Place::Main { MAX_LAPS } else { 1 };
        let mut spared = 0;
        loop {
            let id = self.ring(place).front_except(keep, &self.links)?;
            if !pressure.is_eased_by(id, entries) {
                self.move_to(Place::Parked, id);
                continue;
            }
            let hits = entries.hits(id).min(most);
            let note = &mut self.links[id].note;
            let laps = (note.laps() + hits).min(most);
            if laps == 0 {
                return Some(id);
            }
            let mut usage = note.usage();
            if hits != 0 {
                entries.set_hits(id, 0);
                usage = usage.plus(hits, self.clock.now());
            }
            note.set(usage, laps - 1);
            if spared == MAX_SPARED {
                return Some(id);
            }
            spared += 1;
            self.rings[place as usize].turn_past(id, &self.links);
        }
    }

    /// An entry's usage together with that of its key's earlier stay, and the gap between the two.
    #[inline]
    fn recall(&mut self, id: Id, hash: u32) -> (Usage, Option<u16>) {
        let usage = self.links[id].note.usage();
        match self.history.take(hash) {
            Some(past) => {
                let gap = usage.seen.since(past.seen);
                (past.plus(usage.count, usage.seen), Some(gap))
            }
            None => (usage, None),
        }
    }

    /// Moves the window's oldest entries to main untested. They keep their hits.
    #[inline(never)]
    fn spill_window(&mut self, limit: u32, entries: &impl Entries) {
        for _ in 0..(self.ring(Place::Window).len() - limit).min(MAX_PROMOTIONS) {
            if let Some(id) = self.ring(Place::Window).front() {
                let hash = entries.hash(id);
                let usage = self.recall(id, hash).0;
                self.promote(id, hash, usage);
            }
        }
    }

    #[inline]
    fn promote(&mut self, id: Id, hash: u32, usage: Usage) {
        self.balance.on_promotion(hash);
        self.links[id].note.set(usage, 0);
        self.move_to(Place::Main, id);
    }

    pub(super) fn renumber(&mut self, ids: &Renumbering) {
        renumber_links(&mut self.links, ids);
        self.rings.iter_mut().for_each(|ring| ring.renumber(ids));
        if self.len() < self.sized_for / 2 {
            self.resize(self.len());
        }
    }

    /// What tells which of two entries is the hotter.
    pub(super) fn heat(&self, id: Id, entries: &impl Entries) -> (u8, bool, u16) {
        let (note, now) = (self.links[id].note, self.clock.now());
        let uses = note.usage().count_at(now) + entries.hits(id);
        (uses, note.place == Place::Main, !now.since(note.seen))
    }

    /// Starts the history afresh. Residents carry their own usage, so little is lost.
    #[cold]
    fn resize(&mut self, len: u32) {
        self.sized_for = len;
        self.history = History::new(len);
        self.balance.resize(len);
    }

    /// The entries that compete for room, which parked ones do not.
    #[inline]
    fn len(&self) -> u32 {
        self.ring(Place::Window).len() + self.ring(Place::Main).len()
    }

    #[inline]
    fn ring(&self, place: Place) -> &Ring {
        &self.rings[place as usize]
    }

    #[inline]
    fn move_to(&mut self, place: Place, id: Id) {
        self.unlink(id);
        self.rings[place as usize].push_back(id, &mut self.links);
        self.links[id].note.place = place;
    }

    #[inline]
    fn unlink(&mut self, id: Id) {
        self.rings[self.links[id].note.place as usize].remove(id, &mut self.links);
    }

    /// Every id held. Panics on a broken invariant.
    pub(super) fn checked_ids(&self, entries: &impl Entries) -> Vec<Id> {
        let mut ids = Vec::new();
        for place in [Place::Window, Place::Main, Place::Parked] {
            for id in self.ring(place).checked_ids(&self.links) {
                let note = self.links[id].note;
                assert_eq!(note.place, place, "{id:?} is in the wrong ring");
                assert!(note.laps() < MAX_LAPS, "{id:?} has too many laps left");
                let may_be_here = place != Place::Parked || entries.weight(id) == 0;
                assert!(may_be_here, "{id:?} has weight, but is parked");
                ids.push(id);
            }
        }
        ids
    }
}
