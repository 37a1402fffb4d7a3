//! One cache's presence in Redis, and the tier's operations as requests over its link.
//!
//! A record counts only while the stamps that it was written under stand: its part's epoch, which a
//! clear replaces, and those of its tags. So neither removal has to find the records.
//!
//! These futures are polled on the callers' threads, and must need no runtime.

mod clear;
mod echoes;
mod leases;
mod reads;
mod tags;
mod writes;

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use tokio::sync::{Notify, Semaphore};

pub(super) use self::clear::Pace;
use self::echoes::Echoes;
use super::format::Stamp;
use super::keys::Keys;
use super::link::{Link, Outcome};
use super::settings::Settings;
use crate::TierContext;

pub(super) struct Node {
    pub(super) settings: Settings,
    pub(super) context: TierContext,
    pub(super) keys: Keys,
    pub(super) link: Arc<Link>,
    pub(super) echoes: Echoes,
    has_tagger: bool,
    /// The reads of single keys that will go in the next pipeline.
    readers: Mutex<Vec<reads::Reader>>,
    read_turns: Semaphore,
    is_mget_refused: AtomicBool,
    /// The leases of running loads.
    leases: Mutex<HashMap<Stamp, leases::Held>>,
    /// Whether a clear of this node's has left its sweep to the background.
    is_unswept: AtomicBool,
    pub(super) sweep_due: Notify,
}

impl Node {
    pub(super) fn new(settings: Settings, context: TierContext) -> Outcome<Self> {
        let topology = &settings.location.topology;
        Ok(Self {
            keys: Keys::new(topology, &settings.prefix, &settings.name),
            link: Link::new(&settings)?,
            echoes: Echoes::default(),
            has_tagger: context.has_tagger(),
            readers: Mutex::default(),
            read_turns: Semaphore::new(reads::PIPELINES_AT_ONCE),
            is_mget_refused: AtomicBool::new(false),
            leases: Mutex::default(),
            is_unswept: AtomicBool::new(false),
            sweep_due: Notify::new(),
            settings,
            context,
        })
    }
}
