//! One node's writes reach the others.

use std::thread;

use super::*;

#[test]
#[ignore = "needs redis-server"]
fn a_put_an_invalidation_and_a_clear_reach_another_node() {
    for mode in BOTH {
        let server = Server::start();
        let (a, b) = (node(tier(&server)), node(tier(&server).invalidation(mode)));
        a.put("k".into(), 1).unwrap();
        copy_locally(&b, "k", 1);
        a.put("k".into(), 2).unwrap();
        copy_locally(&b, "k", 2);
        a.invalidate("k").unwrap();
        eventually("the invalidation arrives", || {
            b.get_if_present("k").is_none()
        });
        a.put("k".into(), 3).unwrap();
        copy_locally(&b, "k", 3);
        a.invalidate_all().unwrap();
        eventually("the clear arrives", || b.get_if_present("k").is_none());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_keeps_its_copies_of_what_it_wrote_and_loaded() {
    for mode in BOTH {
        let server = Server::start();
        let (a, b) = (node(tier(&server).invalidation(mode)), node(tier(&server)));
        a.put("put".into(), 1).unwrap();
        a.get_or_load("loaded", || 2);
        catch_up(&b, &a);
        let reads = server.calls("get");
        assert_eq!(
            (a.get_if_present("put"), a.get_if_present("loaded")),
            (Some(1), Some(2))
        );
        assert_eq!(server.calls("get"), reads);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn under_churn_a_node_reads_its_own_writes() {
    let server = Server::start();
    let tier = |name| tier_at(&server.url(), name);
    crate::races::churn(tier("push"), 300);
    crate::races::churn(tier("poll").invalidation(POLL), 300);
    crate::races::churn(tier("remote").remote_only(), 300);
}

#[test]
#[ignore = "needs redis-server"]
fn push_sees_another_programs_delete() {
    let server = Server::start();
    let a = node(tier(&server));
    a.put("k".into(), 1).unwrap();
    redis::cmd("DEL")
        .arg(entry_name("k"))
        .exec(&mut server.connect())
        .unwrap();
    eventually("the copy goes", || a.get_if_present("k").is_none());
}

#[test]
#[ignore = "needs redis-server"]
fn flushing_the_database_empties_every_node() {
    for mode in BOTH {
        let server = Server::start();
        let a = node(tier(&server).invalidation(mode));
        a.put("k".into(), 1).unwrap();
        server.run::<()>("FLUSHALL");
        eventually("the copy goes", || a.get_if_present("k").is_none());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_poller_that_the_log_has_left_behind_drops_its_copies() {
    let server = Server::start();
    let a = node(tier(&server).invalidation(POLL));
    a.put("k".into(), 1).unwrap();
    let mut trim = redis::pipe();
    trim.atomic()
        .cmd("XADD")
        .arg(&["cache:{test}:versions", "MAXLEN", "1", "*", "x", "y"]);
    trim.exec(&mut server.connect()).unwrap();
    eventually("the copy goes", || !a.is_in_memory("k"));
}

#[test]
#[ignore = "needs redis-server"]
fn a_poller_is_not_deceived_by_a_new_log_that_repeats_an_id() {
    let server = Server::start();
    let (a, b) = (node(tier(&server).invalidation(POLL)), node(tier(&server)));
    catch_up(&b, &a);
    let again = "local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1][1]
        redis.call('DEL', KEYS[1])
        redis.call('XADD', KEYS[1], last, 'other', '12345678')";
    let mut script = redis::cmd("EVAL");
    script.arg(again).arg(1).arg("cache:{test}:versions");
    script.exec(&mut server.connect()).unwrap();
    eventually("the copy goes", || !a.is_in_memory("marker"));
}

#[test]
#[ignore = "needs redis-server"]
fn three_nodes_converge_after_racing_writes() {
    let server = Server::start();
    let modes = [Invalidation::Push, Invalidation::Push, POLL];
    let nodes = modes.map(|mode| node(tier(&server).invalidation(mode)));
    let truth = node(tier(&server).remote_only());
    for round in 0..20 {
        thread::scope(|scope| {
            for (seed, node) in (round * 6..).zip(nodes.iter().chain(&nodes)) {
                scope.spawn(move || {
                    let mut random = fastrand::Rng::with_seed(seed);
                    for _ in 0..60 {
                        let (key, value) = (random.u8(..8).to_string(), random.u64(..));
                        match random.u8(..100) {
                            0 => node.invalidate_all().unwrap(),
                            1..15 => node.invalidate(&key).unwrap(),
                            15..50 => node.put(key, value).unwrap(),
                            _ => drop(node.get_or_load(&key, || value)),
                        }
                    }
                });
            }
        });
        for key in (0..8).map(|key| key.to_string()) {
            let value = truth.get_if_present(&key);
            eventually("the nodes agree", || {
                nodes.iter().all(|n| n.get_if_present(&key) == value)
            });
        }
    }
}

#[test]
#[ignore = "needs redis-server"]
fn without_a_local_copy_every_read_sees_the_last_write() {
    let server = Server::start();
    let [a, b] = [(); 2].map(|()| node(tier(&server).remote_only()));
    assert_eq!(b.get_or_load("k", || 1000), 1000);
    for value in 0..100 {
        a.put("k".into(), value).unwrap();
        assert_eq!(b.get_if_present("k"), Some(value));
    }
    assert_eq!((a.memory_entry_count(), b.memory_entry_count()), (0, 0));
    assert_eq!(server.calls("client|tracking"), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn dropping_the_cache_closes_its_connections() {
    let server = Server::start();
    node(tier(&server)).put("k".into(), 1).unwrap();
    eventually("only the test is connected", || {
        server.run::<String>("CLIENT LIST").lines().count() == 1
    });
}

#[test]
#[ignore = "needs redis-server"]
fn in_the_example_one_process_sees_the_others_write() {
    if let Some(url) = crate::child::orders() {
        return two_nodes::reader(&url).unwrap();
    }
    let reads = || {
        let server = Server::start();
        two_nodes::writer(&server.url(), crate::child::command("", &server.url())).unwrap();
        server.calls("get")
    };
    // A blocking read that takes over 100 ms is made again.
    let reads = (0..3).map(|_| reads()).find(|&reads| reads != 3);
    assert_eq!(
        reads,
        Some(2),
        "the reader should ask Redis once for each price"
    );
}
