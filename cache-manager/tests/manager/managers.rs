//! Creating, finding, listing and destroying caches.

use cache_manager::ManagerEvent::{CacheAdded, CacheRemoved};
use cache_manager::{CacheError, CacheManager, ManagerConfig};

use crate::database::Database;
use crate::fixtures::{Log, MINUTE, Numbers, assert_says, declaring_users, on_threads, spec};

fn get(manager: &CacheManager, name: &str) -> Numbers {
    manager.cache(name).unwrap()
}

fn create(manager: &CacheManager, name: &str) -> Result<Numbers, CacheError> {
    manager.builder(name).create()
}

#[test]
fn a_created_cache_is_found_by_its_name() {
    let manager = CacheManager::new();
    create(&manager, "users").unwrap().put(1, 10).unwrap();
    let found = get(&manager, "users");
    assert_eq!((found.name(), found.get(&1).unwrap()), ("users", Some(10)));
    assert_eq!(found.manager(), Some(manager));
}

#[test]
fn a_name_is_unique_and_not_blank() {
    let manager = CacheManager::new();
    create(&manager, "users").unwrap();
    assert!(matches!(
        create(&manager, "users"),
        Err(CacheError::AlreadyExists { .. })
    ));
    assert_says(
        create(&manager, " ").unwrap_err(),
        &["give the cache a name"],
    );
}

#[test]
fn the_wrong_types_are_an_error_that_names_both() {
    let manager = declaring_users("");
    get(&manager, "users");
    assert_says(
        manager.cache::<u32, bool>("users").unwrap_err(),
        &["users", "<u32, i64>", "<u32, bool>"],
    );
    assert_says(
        manager.cache::<char, i64>("users").unwrap_err(),
        &["<u32, i64>", "<char, i64>"],
    );
}

#[test]
fn an_unknown_name_is_refused_with_a_suggestion() {
    let manager = declaring_users("");
    let refusal = |name| manager.cache::<u32, i64>(name).unwrap_err();
    assert_says(refusal("user"), &[r#"did you mean "users""#]);
    assert_says(refusal("orders"), &["orders", "template"]);
}

#[test]
fn a_template_serves_the_names_that_are_not_declared() {
    let config = ManagerConfig::new().with_cache("users", spec("maximumSize=2"));
    let manager = CacheManager::from_config(config.with_template(spec("maximumSize=3")));
    for (name, size) in [("users", 2), ("orders", 3)] {
        let cache = get(&manager, name);
        cache.put_all((0..9).map(|key| (key, 0))).unwrap();
        assert_eq!(cache.entry_count().unwrap(), size);
    }
}

#[test]
fn code_overrides_the_declared_settings() {
    let builder = declaring_users("maximumSize=2,expireAfterWrite=1m").builder::<u32, i64>("users");
    let settings = builder
        .configure(|cache| cache.maximum_size(5))
        .create()
        .unwrap()
        .settings();
    assert_eq!(
        (settings.maximum_size, settings.expire_after_write),
        (Some(5), Some(MINUTE))
    );
}

#[test]
fn settings_that_need_code_say_so_and_leave_the_name_free() {
    for (settings, mend) in [
        ("maximumWeight=9", ".weigher("),
        ("refreshAfterWrite=1m", ".loader("),
    ] {
        let manager = declaring_users(settings);
        assert_says(create(&manager, "users").unwrap_err(), &["users", mend]);
        manager
            .builder::<u32, i64>("users")
            .settings(spec(""))
            .create()
            .unwrap();
    }
}

#[test]
fn callers_who_race_for_a_name_get_one_cache() {
    let (manager, set_ups) = (declaring_users(""), Log::default());
    on_threads(|thread| {
        let cache = manager.cache_with("users", |builder| {
            set_ups.push(thread);
            builder
        });
        cache.unwrap().put(thread, 0_i64).unwrap();
    });
    assert_eq!(set_ups.take().len(), 1);
    assert_eq!(get(&manager, "users").entry_count().unwrap(), 4);
}

#[test]
fn open_and_declared_caches_are_listed() {
    let manager = declaring_users("");
    create(&manager, "zones").unwrap();
    create(&manager, "areas").unwrap();
    create(&manager, "gone").unwrap().close().unwrap();
    assert_eq!(manager.cache_names().unwrap(), ["areas", "users", "zones"]);
}

#[test]
fn closing_or_destroying_a_cache_frees_its_name() {
    for end in [CacheManager::close_cache, CacheManager::destroy_cache] {
        let manager = CacheManager::new();
        let old = create(&manager, "users").unwrap();
        assert!(end(&manager, "users").unwrap());
        assert!(old.is_closed() && !end(&manager, "users").unwrap());
        let new = manager.builder::<String, bool>("users").create().unwrap();
        old.close().unwrap();
        assert!(!new.is_closed());
        assert_eq!(manager.cache_names().unwrap(), ["users"]);
    }
}

#[test]
fn clear_all_empties_every_cache() {
    let manager = CacheManager::new();
    let caches = ["a", "b"].map(|name| create(&manager, name).unwrap());
    caches.iter().for_each(|cache| cache.put(1, 10).unwrap());
    manager.clear_all().unwrap();
    assert_eq!(caches.map(|cache| cache.get(&1).unwrap()), [None; 2]);
}

#[test]
fn a_listener_hears_of_caches_added_and_removed() {
    let (manager, heard) = (declaring_users(""), Log::default());
    let log = heard.clone();
    manager
        .add_listener(move |event| log.push(event.clone()))
        .unwrap();
    get(&manager, "users").close().unwrap();
    create(&manager, "a").unwrap();
    manager.destroy_cache("a").unwrap();
    create(&manager, "b").unwrap();
    manager.close().unwrap();
    let life = |name: &str| [CacheAdded(name.to_owned()), CacheRemoved(name.to_owned())];
    assert_eq!(heard.take(), ["users", "a", "b"].map(life).concat());
    assert!(!heard.is_shared());
}

#[test]
fn a_managers_listener_may_use_the_new_cache_and_can_be_removed() {
    let manager = CacheManager::new();
    let handle = manager.clone();
    let id = manager.add_listener(move |event| {
        if let CacheAdded(name) = event {
            get(&handle, name).put(1, 10).unwrap();
        }
    });
    assert_eq!(create(&manager, "a").unwrap().get(&1).unwrap(), Some(10));
    assert!(manager.remove_listener(id.unwrap()).unwrap());
    assert_eq!(create(&manager, "b").unwrap().get(&1).unwrap(), None);
}

#[test]
fn a_no_op_manager_keeps_nothing_under_any_name() {
    let manager = CacheManager::no_op();
    let sized = manager
        .builder("sized")
        .configure(|cache| cache.maximum_size(9));
    for cache in [get(&manager, "anything"), sized.create().unwrap()] {
        cache.set_maximum_size(9).unwrap();
        cache.put(1, 10).unwrap();
        assert_eq!(cache.get(&1).unwrap(), None);
        assert_eq!(
            [1, 2].map(|value| cache.get_or_load(&1, || value).unwrap()),
            [1, 2]
        );
    }
}

#[test]
fn a_no_op_manager_still_reads_and_writes_through() {
    let (cache, database) = Database::behind(CacheManager::no_op().builder("numbers"));
    cache.put(1, 10).unwrap();
    assert_eq!(database.rows(), [(1, 10)]);
    assert_eq!(
        (cache.get(&1).unwrap(), cache.entry_count().unwrap()),
        (Some(10), 0)
    );
}

#[test]
fn handles_and_errors_can_cross_threads() {
    fn shareable(value: impl Clone + Send + Sync + std::fmt::Debug + 'static) -> String {
        format!("{value:?}")
    }
    let manager = declaring_users("");
    assert_says(shareable(get(&manager, "users")), &["users"]);
    assert_says(
        shareable(create(&manager, "users").unwrap_err()),
        &["users"],
    );
    assert_says(shareable(manager), &["users"]);
}

#[test]
fn a_builder_can_be_finished_on_another_thread() {
    let builder = CacheManager::new().builder::<u64, u64>("users");
    let builder = builder.configure(|cache| cache.maximum_size(3));
    let created = std::thread::spawn(|| builder.create()).join().unwrap();
    assert_eq!(created.unwrap().settings().maximum_size, Some(3));
}
