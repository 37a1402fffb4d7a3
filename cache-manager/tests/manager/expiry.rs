//! JSR-107's expiry policies.

use cache_manager::ExpiryPolicy::{self, Accessed, Created, Eternal, Modified, Touched};

use crate::fixtures::{Loads, Log, MINUTE, Numbers, builder, in_each_shape, listen, spec, ticking};

/// The minutes for which an entry lives if `action` happens after its first. At most 10.
fn lifetime(policy: ExpiryPolicy, action: impl Fn(&Numbers)) -> u32 {
    let (cache, ticker) = ticking(builder().expiry(policy));
    cache.put(1, 10).unwrap();
    ticker.advance(MINUTE);
    action(&cache);
    let is_gone = |_: &u32| {
        ticker.advance(MINUTE);
        !cache.contains_key(&1).unwrap()
    };
    (2..10).find(is_gone).unwrap_or(10)
}

/// The lifetimes when left alone, updated and read.
fn lifetimes(policy: ExpiryPolicy) -> [u32; 3] {
    [
        lifetime(policy, |_| {}),
        lifetime(policy, |cache| cache.put(1, 11).unwrap()),
        lifetime(policy, |cache| assert_eq!(cache.get(&1).unwrap(), Some(10))),
    ]
}

#[test]
fn each_policy_restarts_on_its_own_operations() {
    assert_eq!(lifetimes(Created(3 * MINUTE)), [3, 3, 3]);
    assert_eq!(lifetimes(Modified(3 * MINUTE)), [3, 4, 3]);
    assert_eq!(lifetimes(Accessed(3 * MINUTE)), [3, 3, 4]);
    assert_eq!(lifetimes(Touched(3 * MINUTE)), [3, 4, 4]);
    assert_eq!(lifetimes(Eternal), [10, 10, 10]);
}

#[test]
fn looking_at_a_value_is_an_access_and_looking_for_a_key_is_not() {
    let after =
        |action: fn(&Numbers) -> bool| lifetime(Accessed(3 * MINUTE), |it| assert!(action(it)));
    assert_eq!(after(|it| it.get_all([1]).unwrap().len() == 1), 4);
    assert_eq!(after(|it| !it.compare_and_remove(&1, &0).unwrap()), 4);
    assert_eq!(
        after(|it| it.invoke(1, |entry| entry.value().is_some()).unwrap()),
        4
    );
    assert_eq!(after(|it| it.invoke(1, |entry| entry.exists()).unwrap()), 3);
    assert_eq!(after(|it| !it.put_if_absent(1, 0).unwrap()), 3);
    assert_eq!(after(|it| it.iter().unwrap().count() == 1), 3);
}

#[test]
fn an_update_by_any_operation_leaves_a_created_limit_running() {
    let replace = |cache: &Numbers| assert!(cache.replace(1, 11).unwrap());
    assert_eq!(lifetime(Created(3 * MINUTE), replace), 3);
    assert_eq!(lifetime(Modified(3 * MINUTE), replace), 4);
}

#[test]
fn a_limit_of_zero_keeps_nothing() {
    for policy in [Created, Modified, Accessed, Touched] {
        let cache = builder()
            .expiry(policy(std::time::Duration::ZERO))
            .create()
            .unwrap();
        cache.put(1, 10).unwrap();
        assert_eq!(cache.get(&1).unwrap(), None);
    }
}

#[test]
fn a_policy_outlasts_later_settings_and_the_earlier_limit_wins() {
    for (policy, settings) in [(1, "expireAfterWrite=9m"), (9, "expireAfterWrite=1m")] {
        let (cache, ticker) = ticking(
            builder()
                .expiry(Created(policy * MINUTE))
                .settings(spec(settings)),
        );
        cache.put(1, 10).unwrap();
        ticker.advance(MINUTE);
        assert_eq!(cache.get(&1).unwrap(), None);
    }
}

#[test]
fn an_expiry_of_ones_own_can_depend_on_the_entry() {
    struct ValueInMinutes;
    impl cache_manager::Expiry<u32, i64> for ValueInMinutes {
        fn after_create(&self, _: &u32, value: &i64) -> Option<std::time::Duration> {
            Some(MINUTE * u32::try_from(*value).ok()?)
        }
    }
    let (cache, ticker) = ticking(builder().configure(|cache| cache.expire_after(ValueInMinutes)));
    cache.put_all([(1, 1), (2, 2)]).unwrap();
    ticker.advance(MINUTE);
    assert!(cache.iter().unwrap().eq([(2, 2)]));
}

#[test]
fn an_entry_with_no_time_to_live_is_never_created_or_counted() {
    let zero = std::time::Duration::ZERO;
    for policy in [Created(zero), Modified(zero), Touched(zero)] {
        in_each_shape(|builder| {
            let calls = Log::default();
            let builder = builder.expiry(policy).loader(Loads::default());
            let cache = builder.writer(calls.writer()).create().unwrap();
            cache.enable_stats().unwrap();
            let events = listen(&cache);
            cache.put(1, 10).unwrap();
            cache.put_all([(2, 20), (3, 30)]).unwrap();
            assert!(cache.put_if_absent(4, 40).unwrap());
            cache.invoke(5, |entry| entry.set(50)).unwrap();
            assert_eq!(cache.get(&6).unwrap(), Some(60));
            cache.clean_up().unwrap();
            assert_eq!(
                (events.take(), cache.stats().put_count()),
                (vec![], 0),
                "{policy}"
            );
            assert_eq!(calls.take().len(), 5);
        });
    }
    let plain = builder()
        .expiry(Created(zero))
        .settings(spec("recordStats"));
    let cache = plain.create().unwrap();
    let events = listen(&cache);
    cache.put(1, 10).unwrap();
    assert_eq!((events.take(), cache.stats().put_count()), (vec![], 0));
}
