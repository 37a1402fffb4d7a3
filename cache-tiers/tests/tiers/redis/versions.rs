//! Two versions of a program share one cache.

use std::cell::Cell;

use super::*;

type Texts = TieredCache<String, String>;

#[test]
#[ignore = "needs redis-server"]
fn versions_whose_values_differ_in_type_load_once_each_and_lose_no_write() {
    let server = Server::start();
    for (name, finish) in [
        ("near", (|tier| tier) as fn(_) -> _),
        ("far", RedisTier::remote_only),
    ] {
        let tier = || finish(tier_at(&server.url(), name));
        let old = node(tier());
        let new: Texts = CacheBuilder::new().tier(tier()).build().unwrap();
        let loads = Cell::new(0);
        let count = || loads.set(loads.get() + 1);
        for _ in 0..20 {
            assert_eq!(old.get_or_load("k", || (count(), 1).1), 1);
            assert_eq!(new.get_or_load("k", || (count(), "one".into()).1), "one");
        }
        assert_eq!(loads.get(), 2);

        old.put("k".into(), 2).unwrap();
        eventually("the put invalidates", || {
            new.get_or_load("k", || "two".into()) == "two"
        });
        assert_eq!(node(tier()).get_if_present("k"), Some(2));
    }
}

#[test]
#[ignore = "needs redis-server"]
fn schema_versions_keep_their_own_values_and_invalidate_each_other() {
    let server = Server::start();
    let open = |version| -> Node {
        let builder = CacheBuilder::new().tier(tier(&server));
        builder.schema_version(version).build().unwrap()
    };
    let (euros, cents) = (open(0), open(1));
    assert_eq!(euros.get_or_load("k", || 3), 3);
    assert_eq!(cents.get_or_load("k", || 300), 300);
    assert_eq!(
        [0, 1, 2].map(|v| open(v).get_if_present("k")),
        [Some(3), Some(300), None]
    );

    cents.put("k".into(), 400).unwrap();
    eventually("the put invalidates", || euros.get_or_load("k", || 4) == 4);
    copy_locally(&cents, "k", 400);
    euros.invalidate("k").unwrap();
    eventually("the copy goes", || cents.get_if_present("k").is_none());
}
