//! Redis is there, but refuses, forgets or is no longer the primary.

use std::sync::{Mutex, mpsc};

use super::relay::Relay;
use super::*;

/// Something that makes a server refuse writes, and its mend.
type Trouble = (fn(&Server), &'static str);

#[test]
#[ignore = "needs redis-server"]
fn a_passing_refusal_is_an_outage_that_is_made_up_for_and_fails_no_build() {
    let too_few_replicas: Trouble = (
        |server| server.run("CONFIG SET min-replicas-to-write 1"),
        "CONFIG SET min-replicas-to-write 0",
    );
    let cannot_save: Trouble = (
        |server| {
            std::fs::create_dir(server.folder().join("dump.rdb")).unwrap();
            server.query::<()>(redis::cmd("CONFIG").arg(&["SET", "save", "3600 1"]));
            server.run::<()>("BGSAVE");
            eventually("saving fails", || {
                server.run::<String>("INFO").contains("bgsave_status:err")
            });
        },
        "CONFIG SET stop-writes-on-bgsave-error no",
    );
    for (begin, mend) in [too_few_replicas, cannot_save] {
        let server = Server::start();
        let (a, b) = (node(tier(&server)), node(tier(&server)));
        a.put("k".into(), 1).unwrap();
        copy_locally(&b, "k", 1);
        begin(&server);
        let error = a.invalidate("k").unwrap_err();
        assert_eq!(error.kind(), TierErrorKind::Unavailable, "{error}");
        assert_eq!(a.get_if_present("k"), None);
        let late = node(tier(&server));
        server.run::<()>(mend);
        eventually("the old value goes", || b.get_if_present("k").is_none());
        eventually("the late node joins", || late.is_tier_available());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_refused_write_that_returns_the_old_value_is_made_up_for_too() {
    type Write = fn(&Node) -> Result<Option<u64>, TierError>;
    let writes: [Write; 2] = [|a| a.remove("k"), |a| a.get_and_put("k".into(), 2)];
    for write in writes {
        let server = Server::start();
        let (a, b) = (node(tier(&server)), node(tier(&server)));
        a.put_all([("k".into(), 1), ("counter".into(), 5)]).unwrap();
        copy_locally(&b, "k", 1);
        server.run::<()>("CONFIG SET min-replicas-to-write 1");
        assert_eq!(write(&a).unwrap_err().kind(), TierErrorKind::Unavailable);
        assert!(a.compute("counter".into(), |_| None).is_err());
        assert_eq!(a.get_if_present("k"), None);
        server.run::<()>("CONFIG SET min-replicas-to-write 0");
        eventually("the old value goes", || b.get_if_present("k").is_none());
        copy_locally(&a, "counter", 5);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_server_with_too_many_clients_fails_no_build() {
    let server = Server::with(&["--maxclients", "2"]);
    let mut holders = [server.connect(), server.connect()];
    let a = node(tier(&server));
    assert!(!a.is_tier_available());
    let mut raise = redis::cmd("CONFIG");
    raise.arg(&["SET", "maxclients", "100"]);
    raise.exec(&mut holders[0]).unwrap();
    eventually("the node joins", || a.is_tier_available());
}

#[test]
#[ignore = "needs redis-server"]
fn a_primary_that_has_become_a_replica_is_not_read() {
    let (server, mut absent) = (Server::start(), Server::start());
    absent.kill();
    let (remote, near) = (node(tier(&server).remote_only()), node(tier(&server)));
    remote.put("k".into(), 1).unwrap();
    server.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", absent.port));
    assert_eq!(remote.get_if_present("k"), None);
    assert!(!remote.is_tier_available());
    eventually("an idle node notices", || !near.is_tier_available());
}

#[test]
#[ignore = "needs redis-server"]
fn a_connection_that_a_firewall_has_forgotten_costs_a_retry() {
    let server = Server::start();
    let relay = Relay::to(&server, Duration::ZERO);
    let a = node(tier_at(&relay.url, "test").timeout(Duration::from_secs(3)));
    let b = node(tier(&server));
    b.put("far".into(), 2).unwrap();
    a.put("near".into(), 1).unwrap();
    catch_up(&b, &a);
    relay.forget_connections();
    assert_eq!(a.get_if_present("far"), Some(2));
    catch_up(&b, &a);
    assert!(a.is_in_memory("near"));
    assert_eq!(a.tier_stats().failure_count(), 0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_value_that_is_too_large_for_the_server_is_rejected_alone() {
    for limit in ["--proto-max-bulk-len", "--client-query-buffer-limit"] {
        let server = Server::with(&[limit, "2mb"]);
        let open =
            |tier| -> TieredCache<u32, String> { CacheBuilder::new().tier(tier).build().unwrap() };
        let (a, remote) = (open(tier(&server)), open(tier(&server).remote_only()));
        let [small, large, huge] = [1, 1_500_000, 8_000_000].map(|size| "x".repeat(size));
        a.put_all([(0, small.clone()), (1, small.clone())]).unwrap();

        let batch = [(1, huge.clone()), (2, large.clone()), (3, small.clone())];
        let error = a.put_all(batch).unwrap_err();
        assert_eq!(error.kind(), TierErrorKind::Rejected, "{error}");
        assert!(a.get_or_load(&4, || huge.clone()) == huge);
        a.put_all([(5, small.clone()), (6, small.clone())]).unwrap();
        let computed = a.compute(5, |_| Some(huge.clone()));
        for refused in [computed, a.get_and_put(6, huge.clone())] {
            assert_eq!(refused.unwrap_err().kind(), TierErrorKind::Rejected);
        }
        let expected = [(0, small.clone()), (2, large), (3, small)];
        assert!(remote.get_all_present(&[0, 1, 2, 3, 4, 5, 6]) == expected.into());
        assert!(a.is_tier_available() && a.is_in_memory(&0));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_listener_that_blocks_piles_nothing_up_and_holds_up_no_other_cache() {
    let server = Server::start();
    let ((entered, has_entered), (release, released)) = (mpsc::channel(), mpsc::channel::<()>());
    let writer = node(tier(&server).remote_only());
    let released = Mutex::new(released);
    let memory = CacheBuilder::new().removal_listener(move |_| {
        let _ = entered.send(());
        let _ = released.lock().unwrap().recv();
    });
    writer
        .put_all([("first".into(), 1), ("last".into(), 1)])
        .unwrap();
    let blocked: Node = memory.tier(tier(&server)).build().unwrap();
    copy_locally(&blocked, "first", 1);
    copy_locally(&blocked, "last", 1);
    writer.invalidate("first").unwrap();
    has_entered.recv().unwrap();

    // More than the sockets and the node's inbox hold.
    for key in 0..400 {
        writer.invalidate(&format!("{key:050000}")).unwrap();
    }
    writer.invalidate("last").unwrap();
    catch_up(&writer, &node(tier(&server)));
    eventually("the server holds nothing back for any client", || {
        let clients: String = server.run("CLIENT LIST");
        clients.lines().all(|line| line.contains(" omem=0 "))
    });
    drop(release);
    eventually("the copy goes", || !blocked.is_in_memory("last"));
}

#[test]
#[ignore = "needs redis-server"]
fn after_a_failover_behind_one_address_no_reader_stays_with_the_old_server() {
    let (old, new) = (Server::start(), Server::start());
    let relay = Relay::to(&old, Duration::ZERO);
    let a = node(tier_at(&relay.url, "test"));
    a.set_maximum_size(0);
    let clients = |is_reader: bool| {
        let list: String = old.run("CLIENT LIST");
        let lines = list
            .lines()
            .filter(|line| line.contains("cmd=get ") == is_reader);
        Vec::from_iter(lines.map(|line| line[3..line.find(' ').unwrap()].to_owned()))
    };
    a.put("k".into(), 1).unwrap();
    eventually("a blocking read has used a connection of its own", || {
        assert_eq!(a.get_if_present("k"), Some(1));
        a.put("other".into(), 1).unwrap();
        !clients(true).is_empty()
    });
    relay.switch_to(&new);
    for id in clients(false) {
        old.run::<()>(&format!("CLIENT KILL ID {id}"));
    }
    eventually("it writes again", || a.put("k".into(), 2).is_ok());
    eventually("it reads again", || a.is_tier_available());
    assert_ne!(a.get_if_present("k"), Some(1));
}

#[test]
#[ignore = "needs redis-server"]
fn a_node_leaves_a_demoted_server_that_keeps_its_connections_open() {
    for hides_info in [false, true] {
        let (old, new) = (Server::start(), Server::start());
        if hides_info {
            old.run::<()>("ACL SETUSER default -info");
            new.run::<()>("ACL SETUSER default -info");
        }
        let relay = Relay::to(&old, Duration::ZERO);
        let (a, b) = (node(tier_at(&relay.url, "test")), node(tier(&new)));
        a.put("k".into(), 1).unwrap();
        relay.switch_to(&new);
        let mut absent = Server::start();
        absent.kill();
        old.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", absent.port));
        eventually("it writes to the new primary", || {
            a.put("k".into(), 2).is_ok() && b.get_if_present("k") == Some(2)
        });
        catch_up(&b, &a);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn large_values_and_pushes_follow_the_other_calls_to_a_new_server() {
    let (old, new) = (Server::start(), Server::start());
    let relay = Relay::to(&old, Duration::ZERO);
    let texts = |url: &str| -> TieredCache<u32, String> {
        let tier = tier_at(url, "texts").remote_only();
        CacheBuilder::new().tier(tier).build().unwrap()
    };
    let (a, large) = (node(tier_at(&relay.url, "test")), "x".repeat(1_500_000));
    let (near, far) = (texts(&relay.url), texts(&new.url()));
    near.put(1, large.clone()).unwrap();
    relay.switch_to(&new);
    // Only the shared connection carries `INFO`.
    eventually("the shared connection is cut", || {
        let list: String = old.run("CLIENT LIST");
        let shared = list.lines().find(|line| line.contains("cmd=info "));
        let id = shared.map(|line| &line[3..line.find(' ').unwrap()]);
        id.is_some_and(|id| old.run::<u32>(&format!("CLIENT KILL ID {id}")) == 1)
    });
    catch_up(&node(tier(&new)), &a);
    near.put(2, large.clone()).unwrap();
    assert!(far.get_if_present(&2) == Some(large));
}
