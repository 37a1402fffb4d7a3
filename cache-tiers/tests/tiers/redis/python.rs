//! A program in another language, written from the manual.

use std::process::Command;

use serde::{Deserialize, Serialize};

use super::cluster::MODES;
use super::deployments::Cluster;
use super::*;

const PREFIX: &str = "shop:live";
const NAME: &str = "prices:{é}";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Price {
    cents: u32,
    shelf: Option<String>,
}

fn python(server: &Server, topology: &str, action: &str, key: &str) -> String {
    let output = Command::new("python3")
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(["tests/tiers/redis/client.py", "../docs/redis.md"])
        .args([
            &server.port.to_string(),
            topology,
            PREFIX,
            NAME,
            action,
            key,
        ])
        .output()
        .expect("this test needs python3 on the PATH");
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{errors}");
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

fn check(tier: impl Fn() -> RedisTier, python: impl Fn(&str, &str) -> String) {
    let open = |mode| {
        let memory = CacheBuilder::new().tagger(|_: &String, price: &Price| price.shelf.clone());
        let tier = tier().prefix(PREFIX).invalidation(mode);
        memory.tier(tier).build().unwrap()
    };
    let writer = open(Invalidation::Push);
    let price = |shelf: Option<&str>| Price {
        cents: 350,
        shelf: shelf.map(str::to_owned),
    };
    // A cluster keeps the epoch that this begins.
    writer.invalidate_all().unwrap();
    for (key, shelf) in [("tea", None), ("rice", Some("top"))] {
        writer.put(key.into(), price(shelf)).unwrap();
    }
    assert_eq!(python("read", "tea"), r#"{"cents": 350, "shelf": null}"#);
    assert_eq!(python("read", "rice"), r#"{"cents": 350, "shelf": "top"}"#);
    writer.invalidate_tag("top").unwrap();
    assert_eq!(python("read", "rice"), "null");

    // Nodes that start now have heard of nothing else that would drop their copies.
    let nodes = MODES.map(open);
    for node in &nodes {
        assert!(node.get_if_present("tea").is_some() && node.is_in_memory("tea"));
    }
    python("invalidate", "tea");
    for node in &nodes {
        eventually("the copy goes", || node.get_if_present("tea").is_none());
    }
}

#[test]
#[ignore = "needs redis-server"]
fn python_reads_an_entry_and_invalidates_it_on_every_node() {
    let server = Server::start();
    check(
        || tier_at(&server.url(), NAME),
        |action, key| python(&server, "single", action, key),
    );
}

#[test]
#[ignore = "needs redis-server"]
fn its_invalidation_beats_a_running_load() {
    let server = Server::start();
    // It hears of nothing, so only its lease can stop it.
    let deaf = node(
        tier_at(&server.url(), NAME)
            .prefix(PREFIX)
            .remote_only()
            .lease_time(MINUTE),
    );
    let loads = ["tea", "rice"].map(|key| HeldLoad::start(&deaf, key, 1));
    python(&server, "single", "invalidate", "tea");
    assert_eq!(loads.map(HeldLoad::finish), [1, 1]);
    assert_eq!(
        ["tea", "rice"].map(|key| deaf.get_if_present(key)),
        [None, Some(1)]
    );
}

#[test]
#[ignore = "needs redis-server"]
fn python_does_the_same_in_a_cluster() {
    let cluster = Cluster::start(2, 0);
    check(
        || cluster.tier(NAME),
        |action, key| python(&cluster.servers[0], "cluster", action, key),
    );
}
