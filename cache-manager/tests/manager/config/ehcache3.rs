use std::path::Path;

use cache_manager::DiskMode;

use super::{EHCACHE_3, read, refused, seconds, warned};

fn file(body: &str) -> String {
    format!("<config xmlns='http://www.ehcache.org/v3'>\n{body}</config>")
}

#[test]
fn a_cache_takes_from_its_template_what_it_does_not_say() {
    let config = read(EHCACHE_3);
    let (users, cafe) = (
        config.cache("users").unwrap(),
        config.cache("café").unwrap(),
    );
    assert_eq!(
        (users.maximum_size, users.expire_after_write),
        (Some(5000), seconds(120))
    );
    assert_eq!(
        (cafe.maximum_size, cafe.expire_after_write),
        (Some(100), None)
    );
}

#[test]
fn resources_and_time_to_idle_are_read() {
    let pages = read(EHCACHE_3).cache("pages").unwrap().clone();
    assert_eq!((pages.maximum_size, pages.maximum_weight), (Some(10), None));
    assert_eq!(
        (pages.expire_after_access, pages.expire_after_write),
        (seconds(90), None)
    );
    let disk = pages.disk.unwrap();
    assert_eq!(
        (&*disk.folder, disk.mode),
        (Path::new("/var/cache/shop"), DiskMode::Persistent)
    );
    assert_eq!(disk.maximum_bytes, Some(2 << 30));
}

#[test]
fn jsr_107_defaults_give_the_template_mappings_and_statistics() {
    let config = read(EHCACHE_3);
    assert_eq!(config.template().unwrap().maximum_size, Some(100));
    assert_eq!(config.cache("prices"), config.template());
    assert!(config.cache("users").unwrap().record_stats);
    assert!(!config.cache("café").unwrap().record_stats);
}

#[test]
fn the_namespace_may_have_a_prefix() {
    let config = read(
        "<e:config xmlns:e='http://www.ehcache.org/v3'><e:cache alias='a'><e:heap>3</e:heap></e:cache></e:config>",
    );
    assert_eq!(config.cache("a").unwrap().maximum_size, Some(3));
}

#[test]
fn memory_in_bytes_becomes_a_weight() {
    for resource in [
        "<heap unit='mb'> 2 </heap>",
        "<offheap unit='kB'>2048</offheap>",
    ] {
        let config = read(&file(&format!(
            "<cache alias='a'><resources>{resource}</resources></cache>"
        )));
        assert_eq!(config.cache("a").unwrap().maximum_weight, Some(2 << 20));
        assert!(config.warnings()[0].message().contains("weigher"));
    }
}

#[test]
fn off_heap_memory_counts_toward_a_bound_in_bytes_or_the_warning_says_how() {
    let with = |heap: &str| {
        let resources = format!("<resources>{heap}<offheap unit='MB'>10</offheap></resources>");
        read(&file(&format!("<cache alias='a'>{resources}</cache>")))
    };
    let in_bytes = with("<heap unit='MB'>2</heap>");
    assert_eq!(in_bytes.cache("a").unwrap().maximum_weight, Some(12 << 20));
    let warning = with("<heap>5</heap>").warnings()[0].to_string();
    assert!(warning.contains("maximum_weight = \"10 MiB\""), "{warning}");
}

#[test]
fn what_has_no_counterpart_is_a_warning() {
    assert_eq!(
        warned(&read(EHCACHE_3)),
        [(10, "<key-type>"), (21, "<offheap>")]
    );
    let config = read(&file(
        "<cache-template name='t'/>\n<cache alias='a'>\n<expiry><class>X</class></expiry></cache>",
    ));
    assert_eq!(
        warned(&config),
        [(2, "<cache-template>"), (3, "<cache>"), (4, "<class>")]
    );
}

#[test]
fn a_mistake_gets_its_line_key_and_mend() {
    for (body, parts) in [
        (
            "<cache-template name='small'/><cache alias='a' uses-template='smal'/>",
            ["uses-template", "did you mean `small`?"],
        ),
        (
            "<cache alias='a'><heap units='MB'>1</heap></cache>",
            ["units", "did you mean `unit`?"],
        ),
        (
            "<cache alias='a'><expiry><ttl unit='minute'>1</ttl></expiry></cache>",
            ["unit", "did you mean `minutes`?"],
        ),
        (
            "<cache alias='a'><heap>0</heap></cache>",
            ["<heap>", "1 or more"],
        ),
        (
            "<cache alias='a'><heap>1</heap><heap>2</heap></cache>",
            ["<heap>", "only once"],
        ),
        (
            "<cache alias='a'><resources><disk>1</disk></resources></cache>",
            ["<disk>", "add <persistence"],
        ),
    ] {
        assert_eq!(refused(&file(body), &parts).line(), Some(2));
    }
}
