//! Caches that are named, given or resolved.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use cache_manager::{
    CacheBuilder, CacheBuilderExt, CacheError, CacheManager, CacheSettings, EntryListener,
    ManagedCache, ManagerConfig, ManualTicker, cache_evict, cache_put, cacheable,
};
use futures_lite::future::block_on;

use crate::fixtures::{Numbers, assert_panics, manager_of, numbers, run};

struct Users(CacheManager);

impl Users {
    #[cacheable(manager = self.0, name = "users")]
    fn find(&self, _id: u32) -> u32 {
        run()
    }

    #[cache_put(manager = self.0, name = "users", key = id)]
    fn save(&self, id: u32) -> u32 {
        id + run()
    }

    #[cache_evict(manager = self.0, name = "users")]
    fn delete(&self, _id: u32) {
        run();
    }

    fn cache(&self, name: &str) -> ManagedCache<u32, u32> {
        self.0.cache(name).unwrap()
    }
}

#[test]
fn a_named_cache_is_opened_from_its_declaration_and_each_manager_has_its_own() {
    let [first, second] = [(); 2].map(|()| Users(manager_of(&["users"])));
    assert_eq!([first.find(7), second.find(7), first.find(7)], [1, 2, 1]);
    assert_eq!(second.cache("users").get_if_present(&7).unwrap(), Some(2));
}

#[test]
fn several_caches_are_read_in_order_and_a_new_result_is_written_to_all() {
    impl Users {
        #[cacheable(manager = self.0, name = ["near", "far"])]
        fn layered(&self, _id: u32) -> u32 {
            run()
        }
        #[cacheable(manager = self.0, name = ["near", "far"])]
        async fn layered_async(&self, _id: u32) -> u32 {
            run()
        }
    }
    let forms: [fn(&Users, u32) -> u32; 2] = [Users::layered, |users, id| {
        block_on(users.layered_async(id))
    }];
    for (find, fresh) in forms.into_iter().zip(1..) {
        let users = Users(manager_of(&["near", "far"]));
        let caches = [users.cache("near"), users.cache("far")];
        caches[0].put(1, 10).unwrap();
        caches[1].put_all([(1, 20), (2, 30)]).unwrap();
        assert_eq!([1, 2, 3].map(|id| find(&users, id)), [10, 30, fresh]);
        let held = |id| caches.each_ref().map(|it| it.get_if_present(&id).unwrap());
        assert_eq!([held(2), held(3)], [[None, Some(30)], [Some(fresh); 2]]);
    }
}

#[test]
fn a_name_may_be_computed_and_any_number_of_names_stay_apart() {
    #[cacheable(manager = manager, name = format!("tenant-{tenant}"), key = ())]
    fn find(manager: &CacheManager, tenant: u32) -> u32 {
        run()
    }
    let manager =
        CacheManager::from_config(ManagerConfig::new().with_template(CacheSettings::default()));
    for _ in 0..2 {
        assert!((1..=600).all(|tenant| find(&manager, tenant) == tenant));
    }
}

#[test]
fn a_missing_name_panics_before_the_body_runs_and_suggests_the_nearest() {
    let users = Users(manager_of(&["user"]));
    let advice = r#"no cache is named "users"; did you mean "user"?"#;
    assert_panics(|| users.find(7), &["find`", advice]);
    assert_panics(|| users.save(7), &["save`", advice]);
    assert_panics(|| users.delete(7), &["delete`", advice]);
    assert_eq!(run(), 1);
}

#[test]
fn a_cache_of_other_types_panics_before_the_body_runs_and_names_both() {
    let users = Users(manager_of(&["users"]));
    users
        .0
        .cache::<u64, u32>("users")
        .unwrap()
        .put(7, 0)
        .unwrap();
    assert_panics(|| users.find(7), &["<u64, u32>", "<u32, u32>"]);
    assert_panics(|| users.save(7), &["<u64, u32>", "<u32, u32>"]);
    assert_panics(|| users.delete(7), &["keys of type u64", "is of type u32"]);
    assert_eq!(run(), 1);
}

#[test]
fn an_eviction_does_not_open_a_cache_or_fix_its_types() {
    let users = Users(manager_of(&["users"]));
    users.delete(7);
    assert_eq!([users.find(7), users.find(7)], [2, 2]);
}

#[test]
fn a_cache_that_is_destroyed_is_opened_afresh_however_often() {
    let users = Users(manager_of(&["users"]));
    for round in 1..=12 {
        assert_eq!([users.find(7), users.find(7)], [round, round]);
        assert!(users.0.destroy_cache("users").unwrap());
    }
}

#[test]
fn with_a_closed_or_no_op_manager_functions_just_run() {
    let (closed, no_op) = (Users(manager_of(&["users"])), Users(CacheManager::no_op()));
    assert_eq!(closed.find(7), 1);
    closed.0.close().unwrap();
    assert_eq!([closed.find(7), closed.save(0), closed.find(7)], [2, 3, 4]);
    closed.delete(7);
    assert_eq!([no_op.find(0), no_op.save(0), no_op.find(0)], [6, 7, 8]);
}

#[test]
fn a_managed_caches_listeners_and_statistics_see_the_attributes_and_its_loader_and_writer_do_not() {
    struct Refusing;
    impl cache_manager::CacheWriter<u32, u32> for Refusing {
        type Error = &'static str;
        fn write(&self, _: &u32, _: &u32) -> Result<(), &'static str> {
            Err("written")
        }
        fn delete(&self, _: &u32) -> Result<(), &'static str> {
            Err("deleted")
        }
    }
    let (users, heard) = (Users(CacheManager::new()), Arc::new(Mutex::new(Vec::new())));
    let log = Arc::clone(&heard);
    let listener = EntryListener::new(move |event: &cache_manager::EntryEvent<u32, u32>| {
        log.lock().unwrap().push(format!("{:?}", event.kind));
    });
    let builder = users.0.builder("users").writer(Refusing).listener(listener);
    let loader = |_: &u32| Ok::<_, CacheError>(Some(99));
    let cache = builder.loader(loader).create().unwrap();
    cache.enable_stats().unwrap();
    assert_eq!([users.find(7), users.save(7), users.find(7)], [1, 9, 9]);
    users.delete(7);
    assert_eq!(*heard.lock().unwrap(), ["Created", "Updated", "Removed"]);
    assert_eq!(
        (cache.stats().hit_count(), cache.stats().miss_count()),
        (1, 1)
    );
}

#[test]
fn an_expression_gives_any_cache_or_a_pointer_to_one() {
    #[cacheable(cache = [plain, managed, loading], key = id)]
    fn find(
        plain: Arc<Numbers>,
        managed: &ManagedCache<u32, u32>,
        loading: &cache_manager::LoadingCache<u32, u32, ()>,
        id: u32,
    ) -> u32 {
        run()
    }
    let (plain, managed) = (Arc::new(numbers()), manager_of(&["m"]).cache("m").unwrap());
    let loading = CacheBuilder::new().loader(|_: &u32| Err(())).build();
    assert_eq!(find(Arc::clone(&plain), &managed, &loading, 7), 1);
    let held = [
        plain.get_if_present(&7),
        managed.get_if_present(&7).unwrap(),
        loading.get(&7).ok(),
    ];
    assert_eq!(held, [Some(1); 3]);
}

#[test]
fn a_hit_starts_the_refresh_of_a_loading_cache_wherever_it_is_listed() {
    #[cacheable(cache = [first, second], key = 7)]
    fn find(first: &Numbers, second: &Numbers) -> u32 {
        run()
    }
    let (ticker, minute) = (ManualTicker::new(), Duration::from_secs(60));
    let builder = CacheBuilder::new().ticker(ticker.clone());
    let loader = builder.loader(|_: &u32| Ok::<_, ()>(run() * 100));
    let (loading, empty) = (loader.refresh_after_write(minute).build(), numbers());
    assert_eq!([find(&loading, &numbers()), find(&loading, &empty)], [1, 1]);
    ticker.advance(minute);
    assert_eq!(find(&loading, &empty), 200);
    ticker.advance(minute);
    assert_eq!(find(&empty, &loading), 300);
}

#[test]
fn a_resolver_chooses_the_caches_of_each_call() {
    struct Regions(Vec<Numbers>);
    impl Regions {
        #[cacheable(resolver = self.0.get(region), key = id)]
        fn find(&self, region: usize, id: u32) -> u32 {
            run()
        }
        #[cache_evict(resolver = &self.0)]
        async fn delete(&self, _id: u32) {}
    }
    let regions = Regions(vec![numbers(), numbers()]);
    let find = |region| regions.find(region, 7);
    assert_eq!([0, 1, 0, 1, 2, 2].map(find), [1, 2, 1, 2, 3, 4]);
    block_on(regions.delete(7));
    assert_eq!([0, 1].map(find), [5, 6]);
}
