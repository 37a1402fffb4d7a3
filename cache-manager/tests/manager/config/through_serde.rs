use cache_manager::{CacheSettings, ManagerConfig};
use serde::Deserialize;
use serde_json::json;

use super::{read, seconds};

#[derive(Debug, Deserialize)]
struct Application {
    port: u16,
    caching: ManagerConfig,
}

#[test]
fn the_configuration_sits_in_an_applications_own() {
    let application: Application = serde_json::from_value(json!({
        "port": 80,
        "caching": {
            "defaults": { "maximum_size": "10", "expire_after_write": "1m" },
            "caches": { "a": { "expire_after_write": null, "record_stats": true }, "b": {} },
        },
    }))
    .unwrap();
    let toml = "defaults.maximum_size = 10\ncaches.a.record_stats = true\ncaches.b.expire_after_write = '60s'";
    assert_eq!((application.port, application.caching), (80, read(toml)));
}

#[test]
fn one_caches_settings_deserialize_alone() {
    let settings: CacheSettings = serde_json::from_str(r#"{"expire_after_access": "2h"}"#).unwrap();
    assert_eq!(settings.expire_after_access, seconds(7200));
}

#[test]
fn an_error_names_the_key_and_the_mend() {
    for (json, message) in [
        (
            r#"{"caches": {"a": {"maximum_sise": 1}}}"#,
            "caches.a.maximum_sise: unknown key; did you mean `maximum_size`?",
        ),
        (
            r#"{"caches": {"a": {"expiry": "eternal", "expiry": "none"}}}"#,
            "caches.a.expiry: the key is given twice",
        ),
        (
            r#"{"caches": ["a"]}"#,
            "caches: found a list; write a table",
        ),
    ] {
        let error = serde_json::from_str::<ManagerConfig>(json).unwrap_err();
        assert!(error.to_string().contains(message), "{error}");
    }
}

#[test]
fn deep_nesting_is_refused() {
    let json = format!("{}1{}", r#"{"a":"#.repeat(17), "}".repeat(17));
    let error = serde_json::from_str::<ManagerConfig>(&json).unwrap_err();
    assert!(error.to_string().contains("limit of 16"), "{error}");
}
