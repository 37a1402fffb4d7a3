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
