use cache_manager::{ConfigReader, ManagerConfig};

use super::{EHCACHE_2, TOML, read};

#[test]
fn printed_configuration_holds_no_password() {
    for text in [TOML, EHCACHE_2] {
        assert!(text.contains("hunter2"));
        let config = read(text);
        assert!(!format!("{config} {config:?}").contains("hunter2"));
    }
    assert!(!format!("{:?}", ConfigReader::new().property("a", "hunter2")).contains("hunter2"));
}

#[test]
fn an_error_holds_no_password() {
    for line in [
        "redis.url = 'redis://:hunter2@host",
        "redis.url = redis://:hunter2@host",
        "redis.url = 'http://:hunter2@host'",
        "redis.url = ':hunter2@host'",
        "redis.uri = 'redis://:hunter2@host'",
        "redis.mode = 'redis://:hunter2@host'",
        "redis.password = 'hunter2'",
        "redis.primary_password = 'hunter2'",
        "redis.cluster = ['redis://a', ':hunter2@host']",
        "redis.sentinel = 'redis://:a,hunter2@host'",
        "redis = 'redis://:hunter2@host'",
        "redis://:hunter2@host/?a=b",
    ] {
        let error = format!("[caches.a]\n{line}")
            .parse::<ManagerConfig>()
            .unwrap_err();
        assert_eq!(error.line(), Some(2));
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error}");
    }
}
