use std::path::Path;

use cache_manager::{CacheSettings, ConfigReader, DiskMode, EvictionPolicy};

use super::{EHCACHE_2, read, refused, seconds, warned};

fn file(cache: &str) -> String {
    format!("<ehcache><diskStore path='/d'/>\n{cache}</ehcache>")
}

fn one(attributes: &str, children: &str) -> CacheSettings {
    let text = file(&format!("<cache name='a' {attributes}>{children}</cache>"));
    read(&text).cache("a").unwrap().clone()
}

#[test]
fn size_times_and_policy_are_read() {
    let config = read(EHCACHE_2);
    let users = config.cache("users").unwrap();
    assert_eq!(config.name(), Some("shop"));
    assert_eq!(
        (users.maximum_size, users.eviction_policy),
        (Some(5000), EvictionPolicy::Lfu)
    );
    assert_eq!(
        (users.expire_after_write, users.expire_after_access),
        (seconds(600), seconds(300))
    );
}

#[test]
fn zero_is_no_limit_and_nothing_is_inherited_from_the_default_cache() {
    let mut expected = CacheSettings::default();
    expected.eviction_policy = EvictionPolicy::Lru;
    assert_eq!(read(EHCACHE_2).cache("café"), Some(&expected));
}

#[test]
fn the_default_cache_is_the_template() {
    let template = read(EHCACHE_2).template().unwrap().clone();
    assert_eq!(
        (template.maximum_size, template.expire_after_write),
        (Some(100), seconds(60))
    );
    assert!(template.record_stats);
}

#[test]
fn eternal_overrides_both_time_limits_with_a_warning() {
    let config = read(&file(
        "<cache name='a' eternal='TRUE' timeToLiveSeconds='5' timeToIdleSeconds='5'/>",
    ));
    let cache = config.cache("a").unwrap();
    assert_eq!(
        (cache.expire_after_write, cache.expire_after_access),
        (None, None)
    );
    assert_eq!(
        warned(&config),
        [(2, "timeToIdleSeconds"), (2, "timeToLiveSeconds")]
    );
}

#[test]
fn disk_settings_are_read() {
    let disk = read(EHCACHE_2)
        .cache("pages")
        .unwrap()
        .disk
        .clone()
        .unwrap();
    assert_eq!(
        (disk.folder, disk.mode),
        (std::env::temp_dir().join("shop"), DiskMode::Persistent)
    );
    assert_eq!(
        (disk.maximum_entries, disk.maximum_bytes),
        (Some(900), Some(2 << 30))
    );
    assert_eq!(
        (disk.write_buffer_bytes, disk.sweep_interval),
        (Some(4 << 20), seconds(30))
    );
}

#[test]
fn each_way_of_asking_for_the_disk_gives_its_mode() {
    use DiskMode::{Overflow, Persistent};
    for (attributes, children, mode) in [
        ("", "", None),
        ("overflowToDisk='true'", "", Some(Overflow)),
        (
            "overflowToDisk='false' diskPersistent='true'",
            "",
            Some(Persistent),
        ),
        ("maxBytesLocalDisk='1m'", "", Some(Overflow)),
        ("maxBytesLocalDisk='1m' overflowToDisk='false'", "", None),
        (
            "",
            "<persistence strategy='localtempswap'/>",
            Some(Overflow),
        ),
        (
            "",
            "<persistence strategy='localRestartable'/>",
            Some(Persistent),
        ),
        ("", "<persistence strategy='none'/>", None),
    ] {
        assert_eq!(
            one(attributes, children).disk.map(|disk| disk.mode),
            mode,
            "{attributes}{children}"
        );
    }
}

#[test]
fn a_disk_with_no_store_uses_the_temporary_folder_with_a_warning() {
    let config = read("<ehcache><cache name='a' overflowToDisk='true'/></ehcache>");
    assert_eq!(
        config.cache("a").unwrap().disk.as_ref().unwrap().folder,
        std::env::temp_dir()
    );
    assert_eq!(warned(&config), [(1, "<cache>")]);
}

#[test]
fn properties_are_substituted_in_values_and_in_the_disk_path() {
    let reader = ConfigReader::new()
        .property("n", "7")
        .property("user.home", "/home/shop");
    for (path, folder) in [
        ("user.home/a/${n}", Path::new("/home/shop/a/7")),
        ("${user.home}/a", Path::new("/home/shop/a")),
        ("user.homely", Path::new("user.homely")),
        ("user.dir", &std::env::current_dir().unwrap()),
    ] {
        let text = format!(
            "<ehcache><diskStore path='{path}'/>\
             <cache name='a' maxEntriesLocalHeap='${{n}}' overflowToDisk='true'/></ehcache>"
        );
        let cache = reader.read_str(&text).unwrap().cache("a").unwrap().clone();
        assert_eq!(
            (cache.maximum_size, &*cache.disk.unwrap().folder),
            (Some(7), folder)
        );
    }
}

#[test]
fn a_pool_is_divided_among_the_caches_with_no_bound() {
    let config = read(
        "<ehcache maxBytesLocalHeap='1M' maxBytesLocalDisk='10k'><diskStore path='/d'/>
         <cache name='a' maxBytesLocalHeap='50%' overflowToDisk='false'/>
         <cache name='b'/><cache name='c' maxBytesLocalDisk='4k'/></ehcache>",
    );
    let bounds: Vec<_> = config
        .caches()
        .map(|(_, cache)| {
            (
                cache.maximum_weight.unwrap(),
                cache.disk.as_ref().map(|disk| disk.maximum_bytes.unwrap()),
            )
        })
        .collect();
    assert_eq!(
        bounds,
        [
            (512 << 10, None),
            (256 << 10, Some(6 << 10)),
            (256 << 10, Some(4 << 10))
        ]
    );
    refused(
        "<ehcache maxBytesLocalHeap='1k'><cache name='a' maxBytesLocalHeap='2k'/></ehcache>",
        &["raise the pool"],
    );
}

#[test]
fn a_pool_that_is_used_up_leaves_the_other_caches_empty_with_a_warning() {
    let config = read(
        "<ehcache maxBytesLocalHeap='1M'><cache name='a' maxBytesLocalHeap='100%'/>
         <cache name='b'/></ehcache>",
    );
    assert_eq!(config.cache("b").unwrap().maximum_weight, Some(0));
    let mut warnings = config.warnings().iter().map(ToString::to_string);
    assert!(warnings.any(|it| it.contains("keeps nothing")));
}

#[test]
fn what_has_no_counterpart_is_a_warning() {
    assert_eq!(
        warned(&read(EHCACHE_2)),
        [(2, "updateCheck"), (7, "<cacheEventListenerFactory>")]
    );
    let config = read(&file(
        "<cache name='a' maxElementsOnDisk='1'\n colour='red'>\n<terracotta/></cache>",
    ));
    assert_eq!(
        warned(&config),
        [(2, "maxElementsOnDisk"), (3, "colour"), (4, "<terracotta>")]
    );
}

#[test]
fn an_attribute_with_an_undeclared_prefix_is_ignored_with_a_warning() {
    let config = read(
        "<!-- é -->\n<ehcache name='é xsi:' xsi:noNamespaceSchemaLocation='ehcache.xsd'\n x:name='y'>
         <cache name='a' colour='red'/></ehcache>",
    );
    assert_eq!(config.name(), Some("é xsi:"));
    assert_eq!(
        warned(&config),
        [
            (2, "xsi:noNamespaceSchemaLocation"),
            (3, "x:name"),
            (4, "colour")
        ]
    );
}

#[test]
fn what_ehcache_lets_pass_is_read_as_it_reads_it_with_a_warning() {
    for (lax, plain, key) in [
        (
            "maxEntriesLocalHeap='200' maxElementsInMemory='1000'",
            "maxEntriesLocalHeap='1000'",
            "maxEntriesLocalHeap",
        ),
        (
            "maxElementsInMemory='1000' maxEntriesLocalHeap='0'",
            "",
            "maxElementsInMemory",
        ),
        (
            "overflowToDisk='true' maxElementsOnDisk='5' maxEntriesLocalDisk='3'",
            "overflowToDisk='true' maxElementsOnDisk='3'",
            "maxElementsOnDisk",
        ),
        (
            "MemoryStoreEvictionPolicy='LFU'",
            "memoryStoreEvictionPolicy='LFU'",
            "MemoryStoreEvictionPolicy",
        ),
        (
            "timeToLiveSeconds='1' time-To-Live-Seconds='5'",
            "timeToLiveSeconds='5'",
            "time-To-Live-Seconds",
        ),
        (
            "memoryStoreEvictionPolicy='LUR'",
            "",
            "memoryStoreEvictionPolicy",
        ),
        (
            "timeToIdleSeconds='0x10'",
            "timeToIdleSeconds='+16'",
            "timeToIdleSeconds",
        ),
        ("CopyOnRead='true'", "", "CopyOnRead"),
    ] {
        assert_eq!(one(lax, ""), one(plain, ""), "{lax}");
        let config = read(&file(&format!("<cache name='a' {lax}/>")));
        assert_eq!(warned(&config), [(2, key)]);
    }
}

#[test]
fn lax_elements_and_a_lax_root_are_read_with_warnings() {
    let config = read(
        "<Ehcache updateChek='false'>\n<diskStore/>\n<DefaultCache maxElementsInMemory='5'>
         <persistence strategy='localTempSwap'/><persistence strategy='none'/></DefaultCache></Ehcache>",
    );
    let template = config.template().unwrap();
    assert_eq!((template.maximum_size, &template.disk), (Some(5), &None));
    let keys: Vec<_> = warned(&config).into_iter().map(|(_, key)| key).collect();
    assert_eq!(
        keys,
        [
            "<Ehcache>",
            "updateChek",
            "<diskStore>",
            "<DefaultCache>",
            "<persistence>"
        ]
    );
}

#[test]
fn a_mistake_gets_its_line_key_and_mend() {
    for (cache, parts) in [
        (
            "<cache name='a' timeToLiveSecond='1'/>",
            ["timeToLiveSecond:", "did you mean `timeToLiveSeconds`?"],
        ),
        ("<cahce name='a'/>", ["<cahce>", "did you mean `cache`?"]),
        ("<cache nmae='a'/>", ["nmae", "did you mean `name`?"]),
        ("<cache/>", ["<cache>", "add name="]),
        (
            "<cache name='a' eternal='yes'/>",
            ["eternal", "true, false"],
        ),
        (
            "<cache name='a' maxEntriesLocalHeap='-1'/>",
            ["maxEntriesLocalHeap", "not negative"],
        ),
        (
            "<cache name='a' maxBytesLocalHeap='5%'/>",
            ["maxBytesLocalHeap", "needs a pool"],
        ),
        (
            "<cache name='a' overflowToDisk='true'><persistence strategy='none'/></cache>",
            ["<persistence>", "disagrees"],
        ),
        (
            "<cache name='a'/><cache name='a'/>",
            ["<cache>", "declared twice"],
        ),
        ("<cache name='a'>", ["not well-formed", "close each tag"]),
    ] {
        assert_eq!(refused(&file(cache), &parts).line(), Some(2));
    }
    refused("<beans/>", &["not an Ehcache file"]);
}

#[test]
fn a_share_of_the_jvms_heap_and_an_overridden_overflow_load_with_warnings() {
    let config = read(
        "<ehcache maxBytesLocalHeap='25%'><diskStore path='/d'/>
         <cache name='a' maxBytesLocalHeap='50%' overflowToDisk='false'>
         <persistence strategy='localTempSwap'/></cache></ehcache>",
    );
    let cache = config.cache("a").unwrap();
    assert_eq!(
        (cache.maximum_weight, cache.disk.is_some()),
        (Some(128 << 20), true)
    );
    let warnings = Vec::from_iter(config.warnings().iter().map(ToString::to_string)).concat();
    assert!(
        warnings.contains("1 GiB") && warnings.contains("<persistence> asks"),
        "{warnings}"
    );
}
