//! The invalidations that Redis is owed, because writes failed or a failover lost them.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::net::{Position, Survey};

/// Beyond this many keys, the whole cache is owed a clear.
const MOST_KEYS: usize = 100_000;
/// How long the journal lists a write. If a promoted replica lacks an older one, everything is owed.
const LISTED_FOR: Duration = Duration::from_secs(60);

/// What may be out of date in Redis. A tag is listed by the key that stands for it.
#[derive(Clone, Debug)]
pub(super) enum Debt {
    Keys(HashSet<Vec<u8>>),
    Everything,
}

impl Debt {
    pub(super) fn of<'a>(keys: impl IntoIterator<Item = &'a [u8]>) -> Self {
        Self::Keys(keys.into_iter().map(<[u8]>::to_vec).collect())
    }

    pub(super) fn add_to(self, total: &mut Option<Self>) {
        *total = Some(match (total.take(), self) {
            (None, debt) => debt,
            (Some(Self::Keys(mut keys)), Self::Keys(more)) if keys.len() < MOST_KEYS => {
                keys.extend(more);
                Self::Keys(keys)
            }
            _ => Self::Everything,
        });
    }

    fn size(&self) -> usize {
        match self {
            Self::Keys(keys) => keys.len(),
            Self::Everything => 1,
        }
    }
}

/// This node's recent writes, by their places in each primary's history.
///
/// Redis acknowledges a write before its replicas have it. A promoted replica says how far it had
/// got, so the writes that a failover lost are known exactly, and become a debt.
#[derive(Default)]
pub(super) struct Journal(HashMap<String, History>);

#[derive(Default)]
struct History {
    writes: VecDeque<Noted>,
    keys: usize,
    /// The offset of the last write that is no longer listed.
    unlisted: Option<u64>,
}

struct Noted {
    offset: u64,
    at: Instant,
    debt: Arc<Debt>,
}

/// What to make of a primary that has gone, and has no successor.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Departure {
    /// It gave its slots away, with their keys.
    Orderly,
    Suspect,
}

impl Journal {
    pub(super) fn note(&mut self, mark: Position, debt: &Arc<Debt>) {
        let history = self.0.entry(mark.history).or_default();
        history.keys += debt.size();
        history.writes.push_back(Noted {
            offset: mark.offset,
            at: Instant::now(),
            debt: Arc::clone(debt),
        });
        while history.keys > MOST_KEYS {
            history.unlist_first();
        }
    }

    /// The writes that the primaries of `survey` lack.
    pub(super) fn take_lost(&mut self, survey: &Survey, departure: Departure) -> Option<Debt> {
        let mut lost = None;
        self.0.retain(|name, history| {
            let find = |position: fn(&_) -> &Option<Position>| {
                let mut positions = survey.infos.iter().flat_map(position);
                Some(positions.find(|found| found.history == *name)?.offset)
            };
            if find(|info| &info.position).is_some() {
                let is_old = |write: &Noted| write.at.elapsed() > LISTED_FOR;
                while history.writes.front().is_some_and(is_old) {
                    history.unlist_first();
                }
                return true;
            }
            let first_lost = match find(|info| &info.took_over_at) {
                Some(offset) if history.unlisted >= Some(offset) => {
                    lost = Some(Debt::Everything);
                    return false;
                }
                Some(offset) => offset,
                // The primary may be newer than the survey.
                None if history.writes.back().is_some_and(|w| w.at >= survey.began) => return true,
                None if departure == Departure::Orderly => return false,
                None => 0,
            };
            for write in history.writes.iter().filter(|w| w.offset >= first_lost) {
                Debt::clone(&write.debt).add_to(&mut lost);
            }
            false
        });
        lost
    }
}

impl History {
    fn unlist_first(&mut self) {
        if let Some(write) = self.writes.pop_front() {
            self.keys -= write.debt.size();
            self.unlisted = self.unlisted.max(Some(write.offset));
        }
    }
}
