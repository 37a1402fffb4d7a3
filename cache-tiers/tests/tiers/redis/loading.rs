//! Refresh and atomic writes, between nodes.

use std::thread;

use cache_core::Reservation;
use cache_tiers::prelude::*;

use super::server::Server;
use super::{DEAF, holder, node, tier};
use crate::options::Rig;
use crate::waiting::{HeldLoad, MINUTE, block_on, eventually};

#[allow(dead_code, reason = "its `main` is not called here")]
#[path = "../../../examples/shared_refresh.rs"]
mod shared_refresh;

#[test]
#[ignore = "needs redis-server"]
fn the_example_refreshes_once_between_two_nodes_and_rides_out_an_outage() {
    let server = Server::start();
    assert_eq!(shared_refresh::run(|| holder(&server)).unwrap(), 3);
    assert_eq!(
        shared_refresh::run(|| holder(&server).remote_only()).unwrap(),
        3
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_reader_does_not_wait_for_another_nodes_reload() {
    let (server, rig) = (Server::start(), Rig::default());
    let open = || {
        rig.over(holder(&server))
            .refresh_after_write(MINUTE)
            .build()
            .unwrap()
    };
    let (a, b) = (open(), open());
    assert_eq!([a.get("k"), b.get("k")], [Ok(1), Ok(1)]);
    rig.ticker.advance(2 * MINUTE);
    let Reservation::Vacant(slot) = a.entry("k").refresh_after(MINUTE).reserve() else {
        panic!("the value is not due");
    };
    assert_eq!((b.get("k"), rig.calls()), (Ok(1), 1));
    slot.fill(7);
    eventually("the other node has it", || b.get("k") == Ok(7));
    assert_eq!(rig.calls(), 1);
}

#[test]
#[ignore = "needs redis-server"]
fn computes_on_several_nodes_lose_no_update() {
    let server = Server::start();
    let patient = || holder(&server).lease_wait(MINUTE);
    let nodes = [
        node(patient()),
        node(patient()),
        node(patient().remote_only()),
    ];
    let count = |old: Option<u64>| Some(old.unwrap_or(0) + 1);
    thread::scope(|scope| {
        for node in &nodes {
            scope.spawn(|| (0..25).for_each(|_| _ = node.compute("k".into(), count).unwrap()));
            scope.spawn(|| {
                for _ in 0..25 {
                    block_on(node.compute_async("k".into(), async |old| count(old))).unwrap();
                }
            });
        }
    });
    for node in &nodes {
        eventually("all have the total", || {
            node.get_if_present("k") == Some(150)
        });
    }
}

#[test]
#[ignore = "needs redis-server"]
fn of_the_nodes_that_race_with_one_conditional_write_just_one_succeeds() {
    let server = Server::start();
    let patient = || holder(&server).lease_wait(MINUTE);
    let nodes = [patient(), patient(), patient().remote_only()].map(node);
    let winners = |write: &(dyn Fn(&super::Node) -> bool + Sync)| {
        let start = std::sync::Barrier::new(nodes.len());
        thread::scope(|scope| {
            let race = |node| (start.wait(), write(node)).1;
            let racers = nodes.each_ref().map(|node| scope.spawn(move || race(node)));
            racers
                .map(|racer| u32::from(racer.join().unwrap()))
                .iter()
                .sum::<u32>()
        })
    };
    for key in (0..10).map(|key| key.to_string()) {
        let created = winners(&|node| node.put_if_absent(key.clone(), 1).unwrap().is_none());
        let replaced = winners(&|node| node.compare_and_replace(key.clone(), &1, 2).unwrap());
        let removed = winners(&|node| node.remove(&key).unwrap() == Some(2));
        assert_eq!([created, replaced, removed], [1; 3]);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_conditional_write_does_not_wait_for_its_own_nodes_load() {
    let server = Server::start();
    let a = node(tier(&server));
    let load = HeldLoad::start(&a, "k", 1);
    assert_eq!(a.put_if_absent("k".into(), 2).unwrap(), None);
    load.finish();
    assert_eq!(node(tier(&server)).get_if_present("k"), Some(2));
}

#[test]
#[ignore = "needs redis-server"]
fn versions_with_different_types_load_once_each_and_lose_no_write() {
    let server = Server::start();
    let old = node(tier(&server).remote_only());
    let builder = CacheBuilder::new().tier(tier(&server).remote_only());
    let new: TieredCache<String, String> = builder.build().unwrap();
    let mut loads = 0;
    for _ in 0..20 {
        let (number, text) = (
            old.entry("k").load(|| 1),
            new.entry("k").load(|| "one".into()),
        );
        assert_eq!((*number.value(), text.value().as_str()), (1, "one"));
        loads += u32::from(number.was_loaded()) + u32::from(text.was_loaded());
    }
    assert_eq!(loads, 2);

    old.put("k".into(), 2).unwrap();
    let loaded = new.get_or_load("k", || {
        old.put("k".into(), 3).unwrap();
        "two".into()
    });
    assert_eq!((&*loaded, new.get_if_present("k")), ("two", None));
    assert_eq!(old.get_if_present("k"), Some(3));
}

#[test]
#[ignore = "needs redis-server"]
fn a_value_that_may_be_stale_for_ever_still_expires() {
    let server = Server::start();
    crate::options::check_endless_staleness(tier(&server));
}

#[test]
#[ignore = "needs redis-server"]
fn what_reads_before_it_writes_finds_an_equal_key_that_is_spelt_otherwise() {
    use std::path::PathBuf;
    let server = Server::start();
    // This holds while memory has the key, which the late echo of a removal would end.
    let deaf = tier(&server).invalidation(DEAF);
    let cache: TieredCache<PathBuf, u8> = CacheBuilder::new().tier(deaf).build().unwrap();
    let [stored, other] = ["a/b", "a/b/"].map(PathBuf::from);
    cache.put(stored.clone(), 1).unwrap();
    assert_eq!(cache.put_if_absent(other.clone(), 9).unwrap(), Some(1));
    let add_one = |old: Option<u8>| Some(old? + 1);
    assert_eq!(cache.compute(other.clone(), add_one).unwrap(), Some(2));
    cache.entry(&other).reload_if(|_| true).load(|| 3);
    assert_eq!(cache.remove_if(&other, |_| true).unwrap(), Some(3));
    cache.put(other.clone(), 4).unwrap();
    cache.set_maximum_size(0);
    cache.set_maximum_size(1);
    cache.get_or_load(&stored, || 5);
    cache.remove(&other).unwrap();
    assert_eq!(
        [stored, other].map(|it| cache.get_if_present(&it)),
        [None; 2]
    );
}

#[test]
#[ignore = "needs redis-server"]
fn a_remove_that_gets_no_lease_removes_the_key_but_gives_nobody_its_value() {
    let server = Server::start();
    let impatient = tier(&server).lease_wait(std::time::Duration::ZERO);
    let (a, b) = (node(impatient), node(tier(&server).remote_only()));
    a.put("k".into(), 1).unwrap();
    let computed = b.compute("k".into(), |old| {
        let kind = a.remove("k").unwrap_err().kind();
        assert_eq!(kind, cache_tiers::TierErrorKind::Unavailable);
        old
    });
    assert_eq!((computed.unwrap(), b.get_if_present("k")), (Some(1), None));
}
