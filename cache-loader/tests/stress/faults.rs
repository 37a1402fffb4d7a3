//! Planted panics and pauses, and telling them from real failures.

use std::cell::Cell;
use std::io::{self, Write};
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{process, thread};

macro_rules! sites {
    ($($site:ident: $one_in:literal,)+) => {
        /// A kind of users' code that the cache runs.
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum Site {
            $($site,)+
        }

        /// Each site, and how many passes it takes on average to panic there.
        const SITES: &[(Site, u32)] = &[$((Site::$site, $one_in),)+];
    };
}

sites! {
    Hash: 300,
    Eq: 300,
    Clone: 300,
    Destructor: 50,
    Ticker: 300,
    Weigher: 50,
    Expiry: 50,
    Listener: 50,
    Counter: 100,
    Gauge: 2,
    Closure: 20,
    Loader: 20,
    BulkLoader: 10,
    Reloader: 10,
    RefreshHook: 4,
    Executor: 10,
}

/// A pause lets other threads run while this one is pinned, holds a lock or leads a flight.
const PASSES_PER_PAUSE: u32 = 400;

static PANICS: [AtomicU64; SITES.len()] = [const { AtomicU64::new(0) }; SITES.len()];

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Armed {
    Nothing,
    AllButDestructors,
    All,
}

thread_local!(static ARMED: Cell<Armed> = const { Cell::new(Armed::Nothing) });

/// Marks a place in users' code. Within an attempt, it sometimes pauses or panics.
pub fn pass(site: Site) {
    let needed = match site {
        Site::Destructor => Armed::All,
        _ => Armed::AllButDestructors,
    };
    if ARMED.get() < needed {
        return;
    }
    if fastrand::u32(..PASSES_PER_PAUSE) == 0 {
        thread::yield_now();
    }
    // A second panic during unwinding would abort any program.
    if fastrand::u32(..SITES[site as usize].1) == 0 && !thread::panicking() {
        PANICS[site as usize].fetch_add(1, Relaxed);
        // Unlike `panic!`, this does not call the hook.
        panic::resume_unwind(Box::new(site));
    }
}

/// Runs `call` with panics planted everywhere but in destructors.
pub fn attempt(call: impl FnOnce()) {
    run(Armed::AllButDestructors, call);
}

/// Lets destructors panic too. It is for calls that return nothing, because Rust leaks a function's
/// return value when the destructor of one of its locals panics.
pub fn attempt_with_destructors(call: impl FnOnce()) {
    run(Armed::All, call);
}

fn run(armed: Armed, call: impl FnOnce()) {
    let outer = ARMED.replace(armed);
    let result = panic::catch_unwind(AssertUnwindSafe(call));
    ARMED.set(outer);
    if let Err(payload) = result {
        assert!(payload.is::<Site>(), "a planted panic lost its payload");
    }
}

/// The cache contains the panics of many callbacks, and would hide a failed assertion in one.
pub fn abort_on_any_other_panic() {
    panic::set_hook(Box::new(|failure| {
        // `eprintln!` is captured, and an abort would lose it.
        let trace = std::backtrace::Backtrace::capture();
        let thread = thread::current();
        let name = thread.name().unwrap_or("a thread");
        let _ = writeln!(io::stderr(), "{name} {failure}\n{trace}");
        process::abort();
    }));
}

/// Returns the number of planted panics.
pub fn assert_every_site_panicked() -> u64 {
    let count = |&(site, _): &(Site, u32)| {
        let panics = PANICS[site as usize].load(Relaxed);
        assert!(panics > 0, "the run never panicked in {site:?}");
        panics
    };
    SITES.iter().map(count).sum()
}
