//! Redis is killed, paused, restarted, and cuts connections.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use super::*;

const TIMEOUT: Duration = Duration::from_millis(500);

fn wait_until_up(node: &Node) {
    eventually("the node reconnects", || node.is_tier_available());
}

fn assert_serves_without_redis(node: &Node) {
    assert_eq!(
        node.put("new".into(), 5).unwrap_err().kind(),
        TierErrorKind::Unavailable
    );
    assert!(!node.is_tier_available());
    assert_eq!(node.get_if_present("new"), None);
    assert_eq!(node.get_if_present("local"), Some(1));
    assert_eq!(node.get_or_load("loaded", || 2), 2);
    assert_eq!(node.get_or_load("loaded", || 3), 2);
    assert_eq!(
        node.invalidate("other").unwrap_err().kind(),
        TierErrorKind::Unavailable
    );
    assert_eq!(node.flush().unwrap_err().kind(), TierErrorKind::Unavailable);
}

#[test]
#[ignore = "needs redis-server"]
fn memory_and_the_loader_serve_while_redis_is_dead() {
    let mut server = Server::start();
    let (a, b) = (node(tier(&server)), node(tier(&server)));
    a.put("local".into(), 1).unwrap();
    catch_up(&b, &a);
    server.kill();
    assert_serves_without_redis(&a);
    assert_eq!(
        a.invalidate_all().unwrap_err().kind(),
        TierErrorKind::Unavailable
    );
}

#[test]
#[ignore = "needs redis-server"]
fn memory_and_the_loader_serve_while_redis_hangs() {
    let server = Server::start();
    // Nothing may time out before the pause, even on a busy machine.
    let a = node(tier(&server).timeout(10 * TIMEOUT));
    let b = node(tier(&server));
    wait_until_up(&a);
    a.put("local".into(), 1).unwrap();
    catch_up(&b, &a);
    server.pause();
    assert_serves_without_redis(&a);
    server.resume();
    wait_until_up(&a);
    eventually("what was loaded alone is dropped", || {
        a.get_if_present("loaded").is_none()
    });
    assert_eq!(a.get_if_present("new"), None);
    a.flush().unwrap();
}

#[test]
#[ignore = "needs redis-server"]
fn an_idle_node_notices_that_redis_hangs() {
    for mode in BOTH {
        let server = Server::start();
        let a = node(tier(&server).timeout(TIMEOUT).invalidation(mode));
        wait_until_up(&a);
        server.pause();
        eventually("the heartbeat is missed", || !a.is_tier_available());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_cache_is_built_while_redis_is_down_and_joins_later() {
    let mut server = Server::start();
    server.kill();
    let a = node(tier(&server));
    assert_eq!(a.get_or_load("k", || 1), 1);
    server.restart();
    wait_until_up(&a);
    node(tier(&server)).put("k".into(), 2).unwrap();
    copy_locally(&a, "k", 2);
}

#[test]
#[ignore = "needs redis-server"]
fn what_changed_while_a_node_was_cut_off_is_not_served_once_it_is_back() {
    for mode in BOTH {
        let server = Server::start();
        server.run::<()>("ACL SETUSER a on >pw ~* +@all");
        let url = format!("redis://a:pw@127.0.0.1:{}", server.port);
        let (a, b) = (
            node(tier_at(&url, "test").invalidation(mode)),
            node(tier(&server)),
        );
        b.put("k".into(), 1).unwrap();
        catch_up(&b, &a);
        copy_locally(&a, "k", 1);

        server.run::<()>("ACL SETUSER a off");
        server.run::<()>("CLIENT KILL USER a");
        eventually("the node is cut off", || !a.is_tier_available());
        b.put("k".into(), 2).unwrap();
        assert_eq!(a.get_if_present("k"), Some(1));
        server.run::<()>("ACL SETUSER a on");
        wait_until_up(&a);
        assert_eq!(a.get_if_present("k"), Some(2));

        b.put("k".into(), 3).unwrap();
        copy_locally(&a, "k", 3);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn values_that_failed_writes_left_in_redis_are_removed_before_it_is_used_again() {
    let mut server = Server::start();
    let (a, cleared) = (node(tier(&server)), node(tier_at(&server.url(), "cleared")));
    for key in ["replaced", "invalidated", "untouched"] {
        a.put(key.into(), 1).unwrap();
        cleared.put(key.into(), 1).unwrap();
    }
    server.run::<()>("SAVE");
    server.kill();
    a.put("replaced".into(), 2).unwrap_err();
    a.invalidate("invalidated").unwrap_err();
    cleared.invalidate_all().unwrap_err();
    server.restart();
    [&a, &cleared].into_iter().for_each(wait_until_up);
    let keys = ["replaced", "invalidated", "untouched"].map(str::to_owned);
    assert_eq!(
        a.get_all_present(&keys),
        [("untouched".to_owned(), 1)].into()
    );
    assert_eq!(cleared.get_all_present(&keys), [].into());
}

#[test]
#[ignore = "needs redis-server"]
fn an_invalidation_that_failed_while_a_node_was_locked_out_is_made_up_for() {
    let server = Server::start();
    server.run::<()>("ACL SETUSER a on >pw ~* +@all");
    let url = format!("redis://a:pw@127.0.0.1:{}", server.port);
    let a = node(tier_at(&url, "test").remote_only());
    a.put("k".into(), 1).unwrap();
    server.run::<()>("ACL SETUSER a off");
    server.run::<()>("CLIENT KILL USER a");
    a.invalidate("k").unwrap_err();
    server.run::<()>("ACL SETUSER a on");
    wait_until_up(&a);
    assert_eq!(a.get_if_present("k"), None);
}

/// Each round trip that makes up for failed writes gives more of them time to fail.
#[test]
#[ignore = "needs redis-server"]
fn a_node_that_never_stops_writing_comes_back() {
    type Write = fn(&Node) -> Result<(), TierError>;
    let writes: [Write; 3] = [
        |node| node.put("busy".into(), 2),
        |node| node.invalidate("busy"),
        Node::invalidate_all,
    ];
    for write in writes {
        let mut server = Server::start();
        let url = relay::Relay::to(&server, Duration::from_millis(50)).url;
        let a = node(tier_at(&url, "test"));
        a.put("k".into(), 1).unwrap();
        server.run::<()>("SAVE");
        server.kill();
        a.invalidate("k").unwrap_err();
        let stop = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                while !stop.load(SeqCst) {
                    drop(write(&a));
                    assert_eq!(a.get_if_present("k"), None);
                }
            });
            let _stop = Stop(&stop);
            server.restart();
            wait_until_up(&a);
        });
        assert_eq!(a.get_if_present("k"), None);
        a.flush().unwrap();
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_pooled_connection_that_the_server_closed_is_no_outage() {
    let server = Server::start();
    let a = node(tier(&server).remote_only());
    a.put("k".into(), 1).unwrap();
    server.run::<()>("CLIENT KILL TYPE normal");
    a.put("k".into(), 2).unwrap();
}

#[test]
fn attempts_to_reconnect_back_off() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("redis://{}", listener.local_addr().unwrap());
    let attempts = thread::spawn(move || {
        let hang_up = |_| std::time::Instant::now();
        listener.incoming().take(6).map(hang_up).collect::<Vec<_>>()
    });
    let a = node(RedisTier::new(url, "test").timeout(MINUTE));
    (0..1000).for_each(|key| assert_eq!(a.get_or_load(&key.to_string(), || key), key));
    let attempts = attempts.join().unwrap();
    // The fifth pause is between a half and the whole of 50 ms doubled four times.
    assert!(attempts[5] - attempts[4] >= Duration::from_millis(400));
}

#[test]
#[ignore = "needs redis-server"]
fn nodes_under_load_converge_after_kills_restarts_and_pauses() {
    let mut server = Server::start();
    let modes = [Invalidation::Push, Invalidation::Push, POLL];
    let nodes = modes.map(|mode| node(tier(&server).timeout(TIMEOUT).invalidation(mode)));
    let (stop, done) = (AtomicBool::new(false), AtomicU64::new(0));
    let run_for_a_while = || {
        let target = done.load(SeqCst) + 300;
        eventually("the load goes on", || done.load(SeqCst) > target);
    };
    let all_down = || {
        eventually("all notice", || {
            nodes.iter().all(|n| !n.is_tier_available())
        })
    };
    thread::scope(|scope| {
        for (seed, node) in (0..).zip(&nodes) {
            let (stop, done) = (&stop, &done);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                while !stop.load(SeqCst) {
                    let key = random.u64(..16);
                    let value = random.u64(..1 << 32) * 16 + key;
                    match random.u8(..4) {
                        0 => drop(node.put(key.to_string(), value)),
                        1 => drop(node.invalidate(&key.to_string())),
                        _ => assert_eq!(node.get_or_load(&key.to_string(), || value) % 16, key),
                    }
                    done.fetch_add(1, SeqCst);
                    thread::yield_now();
                }
            });
        }
        let _stop = Stop(&stop);
        for _ in 0..2 {
            run_for_a_while();
            server.kill();
            all_down();
            run_for_a_while();
            server.restart();
            nodes.iter().for_each(wait_until_up);
            run_for_a_while();
            server.pause();
            all_down();
            run_for_a_while();
            server.resume();
            nodes.iter().for_each(wait_until_up);
        }
    });
    let truth = node(tier(&server).remote_only());
    for key in (0..16).map(|key| key.to_string()) {
        eventually("the nodes agree", || {
            nodes
                .iter()
                .all(|node| node.get_if_present(&key) == truth.get_if_present(&key))
        });
    }
}

/// Ends the load even if the test fails.
pub struct Stop<'a>(pub &'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
