//! Eight threads make every kind of call on one cache, while every callback panics now and then.
//!
//! The run is one cycle through the shapes. `STRESS_SECONDS` repeats it for that long, and checks
//! that memory stays flat. `STRESS_SEED` changes the calls. `STRESS_CALLS` is how many each thread
//! makes in a round. `.ci/sanitize` adds the sanitizers.

mod calls;
mod faults;
mod items;
mod memory;
mod shapes;
mod subject;

use std::time::{Duration, Instant};

use items::{Counted, Plain};
use memory::Readings;
use shapes::SHAPES;
use subject::Subject;

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var_os(name)?;
    let number = text.to_str().and_then(|text| text.parse().ok());
    Some(number.unwrap_or_else(|| panic!("{name} is {text:?}: give a whole number")))
}

#[test]
fn every_call_under_panics_leaves_the_cache_whole_and_leaks_nothing() {
    let duration = setting("STRESS_SECONDS").map(Duration::from_secs);
    let mut seeds = fastrand::Rng::with_seed(setting("STRESS_SEED").unwrap_or(1));
    faults::abort_on_any_other_panic();

    // Lasting caches show slow leaks, and fresh ones grow their tables and are dropped.
    let counted = SHAPES.map(Subject::<Counted>::new);
    let plain = SHAPES.map(Subject::<Plain>::new);
    let (start, mut readings, mut calls) = (Instant::now(), Readings::new(), 0);
    loop {
        for (index, shape) in SHAPES.into_iter().enumerate() {
            calls += counted[index].round(&mut seeds) + plain[index].round(&mut seeds);
            let fresh = Subject::<Counted>::new(shape);
            calls += fresh.round(&mut seeds);
            faults::attempt_with_destructors(|| drop(fresh));

            let entries: u64 = counted.iter().map(Subject::entry_count).sum();
            assert_eq!(Counted::alive(), 2 * entries, "keys and values, {shape:?}");
        }
        let Some(duration) = duration else { break };
        readings.take(start.elapsed().div_duration_f64(duration));
        if start.elapsed() >= duration {
            readings.assert_flat();
            break;
        }
    }
    faults::attempt_with_destructors(|| drop(counted));
    assert_eq!(Counted::alive(), 0, "keys and values outlived their caches");
    println!(
        "{calls} calls, {} panics, {} keys and values made and dropped",
        faults::assert_every_site_panicked(),
        Counted::made()
    );
}
