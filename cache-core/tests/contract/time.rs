//! Expiry after write, after access and per entry.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use cache_core::RemovalCause::{Expired, Replaced};
use cache_core::{Cache, CacheBuilder, Expiry, InstantTicker, ManualTicker, SystemTicker, Ticker};

use crate::fixtures::*;

type Builder = CacheBuilder<u32, u32>;
type Numbers = Cache<u32, u32>;

const NANO: Duration = Duration::from_nanos(1);
const YEAR: Duration = secs(365 * 86_400);

#[derive(Clone, Copy, Debug)]
enum Limit {
    Write,
    Access,
    PerEntry,
    Ttl,
}

const LIMITS: [Limit; 4] = [Limit::Write, Limit::Access, Limit::PerEntry, Limit::Ttl];

/// A cache whose entries live for `span`, by one kind of limit.
struct Timed {
    cache: Numbers,
    ticker: ManualTicker,
    removals: Removals<u32, u32>,
    ttl: Option<Duration>,
}

impl Timed {
    fn new(builder: Builder, limit: Limit, span: Duration) -> Self {
        println!("{limit:?}, {span:?}");
        let (ticker, removals) = (ManualTicker::new(), Removals::new());
        let (builder, ttl) = match limit {
            Limit::Write => (builder.expire_after_write(span), None),
            Limit::Access => (builder.expire_after_access(span), None),
            Limit::PerEntry => (
                builder.expire_after(move |_: &u32, _: &u32| Some(span)),
                None,
            ),
            Limit::Ttl => (builder, Some(span)),
        };
        let builder = builder
            .ticker(ticker.clone())
            .removal_listener(removals.listener());
        Self {
            cache: builder.build(),
            ticker,
            removals,
            ttl,
        }
    }

    fn each(span: Duration) -> impl Iterator<Item = Self> {
        LIMITS
            .into_iter()
            .map(move |limit| Self::new(Builder::new(), limit, span))
    }

    fn fill(&self, keys: std::ops::Range<u32>) {
        for key in keys {
            match self.ttl {
                Some(ttl) => self.cache.put_with_ttl(key, 10, ttl),
                None => self.cache.put(key, 10),
            }
        }
    }
}

/// Every call that can reveal the value 10 of key 1. Each says whether it did.
const SIGHTINGS: [fn(&Numbers) -> bool; 14] = [
    |cache| cache.get_if_present(&1).is_some(),
    |cache| cache.get_all_present(&[1]).len() == 1,
    |cache| cache.contains_key(&1),
    |cache| cache.entry_info(&1).is_some(),
    |cache| cache.iter().any(|(key, _)| key == 1),
    |cache| cache.get_or_load(&1, || 0) == 10,
    |cache| block_on(cache.get_or_load_async(&1, async { 0 })) == 10,
    |cache| cache.remove(&1).is_some(),
    |cache| cache.remove_if(&1, |_| true).is_some(),
    |cache| cache.get_and_put(1, 0).is_some(),
    |cache| cache.put_if_absent(1, 0).is_some(),
    |cache| cache.replace(1, 0).is_some(),
    |cache| cache.compare_and_replace(1, &10, 0),
    |cache| cache.compute(1, |old| old).is_some(),
];

#[test]
fn every_call_sees_an_entry_until_the_instant_that_it_expires() {
    for (index, sees) in SIGHTINGS.into_iter().enumerate() {
        for age in [secs(5) - NANO, secs(5)] {
            for timed in Timed::each(secs(5)) {
                // With these ahead of it, the call's share of maintenance does not reach key 1.
                timed.fill(2..80);
                timed.fill(1..2);
                timed.ticker.advance(age);
                assert_eq!(sees(&timed.cache), age < secs(5), "call {index} at {age:?}");
                assert_sound(&timed.cache);
            }
        }
    }
}

#[test]
fn one_clean_up_reports_every_expired_entry_and_no_other() {
    for limit in LIMITS {
        for builder in builders() {
            let timed = Timed::new(builder, limit, secs(5));
            timed.fill(0..600);
            timed.ticker.advance(NANO);
            timed.fill(600..610);
            timed.ticker.set(secs(5));
            timed.cache.clean_up();
            assert_eq!(
                (timed.removals.count_of(Expired), timed.cache.entry_count()),
                (600, 10)
            );
            assert_sound(&timed.cache);
        }
    }
}

#[test]
fn any_one_kind_of_call_removes_expired_entries_a_batch_at_a_time() {
    let calls: [fn(&Numbers); 4] = [
        |cache| _ = cache.get_if_present(&5_000),
        |cache| _ = cache.get_or_load(&5_000, || 0),
        |cache| cache.put(5_000, 0),
        |cache| cache.invalidate(&5_000),
    ];
    for call in calls {
        for timed in Timed::each(secs(5)) {
            timed.fill(0..1_000);
            timed.ticker.advance(secs(5));
            let batch = |_| {
                call(&timed.cache);
                timed
                    .removals
                    .take()
                    .iter()
                    .filter(|n| n.2 == Expired)
                    .count()
            };
            let batches: Vec<usize> = (0..200).map(batch).collect();
            assert_eq!(batches.iter().sum::<usize>(), 1_000);
            assert!(batches.iter().all(|&batch| batch <= 128), "{batches:?}");
        }
    }
}

#[test]
fn expiry_happens_on_the_callers_thread() {
    let (ticker, (sender, threads)) = (ManualTicker::new(), std::sync::mpsc::channel());
    let cache = CacheBuilder::new()
        .ticker(ticker.clone())
        .removal_listener(move |_| sender.send(thread::current().id()).unwrap())
        .build();
    cache.put_with_ttl(1, 10, secs(1));
    ticker.advance(secs(1));
    assert_eq!(cache.get_if_present(&2), None);
    assert_eq!(threads.try_recv(), Ok(thread::current().id()));
}

#[test]
fn only_real_reads_and_writes_extend_the_idle_limit() {
    let calls: [(fn(&Numbers), _); 8] = [
        (|cache| _ = cache.get_if_present(&1), 5),
        (|cache| _ = cache.get_or_load(&1, || 0), 5),
        (|cache| _ = cache.put_if_absent(1, 0), 5),
        (|cache| cache.put(1, 0), 5),
        (|cache| _ = cache.contains_key(&1), 2),
        (|cache| _ = cache.entry_info(&1), 2),
        (|cache| _ = cache.iter().count(), 2),
        (|cache| cache.invalidate_if(|_, _| false), 2),
    ];
    for (index, (call, left)) in calls.into_iter().enumerate() {
        let timed = Timed::new(Builder::new(), Limit::Access, secs(5));
        timed.fill(1..2);
        timed.ticker.advance(secs(3));
        call(&timed.cache);
        assert_eq!(time_left(&timed.cache), Some(secs(left)), "call {index}");
    }
}

fn time_left(cache: &Numbers) -> Option<Duration> {
    cache.entry_info(&1).expect("key 1 has a value").time_left()
}

#[test]
fn the_earliest_limit_applies_and_a_ttl_replaces_all_but_idleness() {
    let cache = Builder::new()
        .expire_after_write(secs(10))
        .expire_after_access(secs(30))
        .expire_after(|_: &u32, value: &u32| Some(secs((*value).into())))
        .ticker(ManualTicker::new())
        .build();
    for (value, ttl, left) in [
        (5, None, 5),
        (20, None, 10),
        (5, Some(20), 20),
        (5, Some(40), 30),
    ] {
        match ttl {
            Some(ttl) => cache.put_with_ttl(1, value, secs(ttl)),
            None => cache.put(1, value),
        }
        assert_eq!(time_left(&cache), Some(secs(left)));
    }
}

#[test]
fn a_plain_put_ends_an_earlier_ttl() {
    let timed = Timed::new(Builder::new(), Limit::Ttl, secs(5));
    timed.fill(1..2);
    timed.cache.put(1, 11);
    timed.ticker.advance(YEAR);
    timed.cache.clean_up();
    assert_eq!(timed.cache.get_if_present(&1), Some(11));
    assert_eq!(timed.removals.take(), [(1, 10, Replaced)]);
}

#[test]
fn a_loaded_value_ages_from_the_end_of_its_load() {
    let Timed { cache, ticker, .. } = Timed::new(Builder::new(), Limit::Write, secs(5));
    cache.get_or_load(&1, || {
        ticker.advance(secs(60));
        10
    });
    ticker.advance(secs(2));
    let info = cache.entry_info(&1).unwrap();
    assert_eq!(
        (info.age(), info.time_left(), info.weight()),
        (Some(secs(2)), Some(secs(3)), 1)
    );
}

#[test]
fn a_limit_of_zero_keeps_nothing() {
    for timed in Timed::each(Duration::ZERO) {
        timed.fill(1..2);
        assert_eq!(timed.removals.take(), [(1, 10, Expired)]);
        assert_eq!(
            (timed.cache.get_if_present(&1), timed.cache.entry_count()),
            (None, 0)
        );
    }
}

#[test]
fn extreme_limits_and_times_never_wrap_around() {
    let spans = [
        NANO,
        YEAR,
        500 * YEAR,
        Duration::from_nanos(u64::MAX),
        Duration::MAX,
    ];
    for span in spans {
        for start in [Duration::ZERO, 300 * YEAR, Duration::MAX] {
            for timed in Timed::each(span) {
                timed.ticker.set(start);
                timed.fill(0..3);
                timed.cache.clean_up();
                assert_eq!(timed.cache.get_if_present(&1), Some(10), "from {start:?}");
                timed.ticker.advance(200 * YEAR);
                timed.cache.clean_up();
                // A ticker that has saturated stands still.
                let expires = span <= YEAR && start != Duration::MAX;
                assert_eq!(timed.cache.entry_count(), if expires { 0 } else { 3 });
                assert_sound(&timed.cache);
            }
        }
    }
}

#[test]
fn a_ticker_that_steps_back_only_delays_expiry() {
    for timed in Timed::each(secs(5)) {
        timed.ticker.set(YEAR);
        timed.fill(1..2);
        timed.ticker.set(Duration::ZERO);
        assert_eq!(timed.cache.get_if_present(&1), Some(10));
        assert_eq!(
            timed.cache.entry_info(&1).unwrap().age(),
            Some(Duration::ZERO)
        );
        timed.fill(2..3);
        for (now, key) in [(secs(5), 2), (YEAR + secs(5), 1)] {
            timed.ticker.set(now);
            timed.cache.clean_up();
            assert_eq!(timed.removals.take(), [(key, 10, Expired)]);
        }
    }
}

/// Creation gives 10 s, an update adds 100 s, and a read halves what is left.
struct Arithmetic;

impl Expiry<u32, u32> for Arithmetic {
    fn after_create(&self, _: &u32, _: &u32) -> Option<Duration> {
        Some(secs(10))
    }

    fn after_update(&self, _: &u32, _: &u32, left: Option<Duration>) -> Option<Duration> {
        left.map(|left| left + secs(100))
    }

    fn after_read(&self, _: &u32, _: &u32, left: Option<Duration>) -> Option<Duration> {
        left.map(|left| left / 2)
    }
}

#[test]
fn an_expiry_is_told_of_creation_update_and_read_with_the_time_left() {
    let ticker = ManualTicker::new();
    let cache = Builder::new()
        .expire_after(Arithmetic)
        .ticker(ticker.clone())
        .build();
    cache.put(1, 10);
    ticker.advance(secs(2));
    cache.put(1, 11);
    assert_eq!(time_left(&cache), Some(secs(108)));
    assert_eq!(cache.get_if_present(&1), Some(11));
    assert_eq!(cache.get_or_load(&1, || 0), 11);
    assert_eq!(time_left(&cache), Some(secs(27)));
    ticker.advance(secs(27));
    cache.clean_up();
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn a_write_over_an_expired_entry_is_a_creation() {
    let timed = Timed::new(Builder::new().expire_after(Arithmetic), Limit::Write, YEAR);
    timed.fill(2..80);
    timed.fill(1..2);
    timed.ticker.advance(secs(10));
    timed.cache.put(1, 11);
    assert_eq!(time_left(&timed.cache), Some(secs(10)));
    assert!(timed.removals.take().contains(&(1, 10, Expired)));
}

#[test]
fn the_last_decision_holds_when_racing_writes_alternate_with_never() {
    for builder in builders() {
        let ticker = ManualTicker::new();
        let odd_expires = |_: &u32, value: &u32| (value % 2 == 1).then_some(secs(5));
        let cache = builder
            .expire_after(odd_expires)
            .ticker(ticker.clone())
            .build();
        thread::scope(|scope| {
            for seed in 0..4 {
                let (cache, mut random) = (&cache, fastrand::Rng::with_seed(seed));
                let write = move |_| (random.u32(..20), random.u32(..));
                scope.spawn(move || cache.put_all((0..500).map(write)));
            }
        });
        let even = sorted(cache.iter().filter(|(_, value)| value % 2 == 0));
        ticker.advance(secs(5));
        cache.clean_up();
        assert_eq!(
            (cache.entry_count(), sorted(&cache)),
            (even.len() as u64, even)
        );
        assert_sound(&cache);
    }
}

/// Entries live for ever, until a read, which is held, gives them a second.
struct HeldRead(Arc<Gate>);

impl Expiry<u32, u32> for HeldRead {
    fn after_create(&self, _: &u32, _: &u32) -> Option<Duration> {
        None
    }

    fn after_read(&self, _: &u32, _: &u32, _: Option<Duration>) -> Option<Duration> {
        self.0.hold(Some(secs(1)))
    }
}

#[test]
fn a_slow_decision_about_an_old_value_does_not_touch_the_new_one() {
    let gate = Arc::new(Gate::default());
    let builder = Builder::new().expire_after(HeldRead(Arc::clone(&gate)));
    let cache = builder.ticker(ManualTicker::new()).build();
    cache.put(1, 10);
    thread::scope(|scope| {
        scope.spawn(|| cache.get_if_present(&1));
        gate.reached.wait();
        cache.put(1, 11);
        gate.exit.open();
    });
    assert_eq!(time_left(&cache), None);
    cache.get_if_present(&1);
    assert_eq!(time_left(&cache), Some(secs(1)));
}

#[test]
fn a_cache_with_no_time_limit_never_reads_its_ticker() {
    struct Counting(AtomicU64);
    impl Ticker for Counting {
        fn read(&self) -> Duration {
            secs(self.0.fetch_add(1, SeqCst))
        }
    }
    let ticker = Arc::new(Counting(AtomicU64::new(0)));
    let cache = Builder::new()
        .maximum_size(5)
        .ticker(Arc::clone(&ticker))
        .build();
    SIGHTINGS.iter().for_each(|call| _ = call(&cache));
    cache.put_all((0..10).map(|n| (n, n)));
    cache.clean_up();
    assert_eq!(ticker.0.load(SeqCst), 0);
}

#[test]
fn real_tickers_expire_entries() {
    let builders = [
        Builder::new(),
        Builder::new().ticker(SystemTicker::new()),
        Builder::new().ticker(InstantTicker::default()),
    ];
    for builder in builders {
        let cache = builder
            .expire_after_write(Duration::from_micros(50))
            .build();
        cache.put(1, 10);
        cache.put_with_ttl(2, 20, YEAR);
        wait_until(|| cache.get_if_present(&2).is_some() && cache.entry_count() == 1);
    }
}
