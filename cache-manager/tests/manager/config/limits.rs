use cache_manager::{ConfigReader, ManagerConfig};

use super::{read, refused};

#[test]
fn a_file_may_hold_one_mebibyte_and_no_more() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("caches.toml");
    let mut text = "[caches.a]\n#".to_owned();
    text.push_str(&"x".repeat((1 << 20) - text.len()));
    std::fs::write(&path, &text).unwrap();
    assert!(
        ManagerConfig::from_file(&path)
            .unwrap()
            .cache("a")
            .is_some()
    );
    std::fs::write(&path, text + "x").unwrap();
    assert!(
        ManagerConfig::from_file(&path)
            .unwrap_err()
            .to_string()
            .contains("limit of 1 MiB")
    );
}

#[test]
fn deep_nesting_is_refused() {
    let xml = |depth| {
        format!(
            "<ehcache>{}{}</ehcache>",
            "<x>".repeat(depth),
            "</x>".repeat(depth)
        )
    };
    read(&xml(15));
    for depth in [16, 100_000] {
        refused(&xml(depth), &["limit of 16"]);
        refused(&format!("{}b = 1", "a.".repeat(depth)), &["limit of 16"]);
        refused(
            &format!("a = {}1{}", "{a=".repeat(depth), "}".repeat(depth)),
            &["limit of 16"],
        );
    }
    refused(&format!("a = {}", "[".repeat(100_000)), &["limit of 16"]);
}

#[test]
fn a_flood_of_attributes_or_namespaces_is_refused() {
    let attributes: String = (0..50_000).map(|i| format!(" a{i}=''")).collect();
    refused(
        &format!("<ehcache{attributes}/>"),
        &["limit of 256 attributes"],
    );
    let elements: String = (0..10_000).map(|i| format!("<x xmlns:p{i}='u'>")).collect();
    refused(&format!("<ehcache>{elements}"), &["64 namespace prefixes"]);
}

#[test]
fn substitution_cannot_grow_a_value_without_bound() {
    let reader = ConfigReader::new().property("a", "x".repeat(1000));
    let error = reader
        .read_str(&format!("name = '{}'", "${a}".repeat(100_000)))
        .unwrap_err();
    assert!(error.to_string().contains("limit of 8 KiB"), "{error}");
}

#[test]
fn entities_are_never_resolved() {
    let folder = tempfile::tempdir().unwrap();
    let part = folder.path().join("part.xml");
    std::fs::write(&part, "<cache name='included'/>").unwrap();
    for declaration in [
        format!("SYSTEM '{}'", part.display()),
        "'<cache name=\"a\"/>'".to_owned(),
    ] {
        let text =
            format!("<!DOCTYPE ehcache [\n<!ENTITY part {declaration}>]><ehcache>&part;</ehcache>");
        refused(&text, &["line 2", "never resolved"]);
    }
}

#[test]
fn a_doctype_is_allowed_and_its_file_is_not_read() {
    let folder = tempfile::tempdir().unwrap();
    let dtd = folder.path().join("ehcache.dtd");
    std::fs::write(&dtd, "<!ENTITY name 'a'>").unwrap();
    let file = |name| {
        format!(
            "<!DOCTYPE ehcache SYSTEM '{}'><ehcache><cache name='{name}'/></ehcache>",
            dtd.display()
        )
    };
    assert!(read(&file("a")).cache("a").is_some());
    refused(&file("&name;"), &["unknown entity"]);
}

#[test]
fn a_definition_is_refused_in_a_doctype_and_allowed_in_a_comment() {
    for definition in ["<!ENTITY a 'b'>", "<!ATTLIST cache eternal CDATA 'true'>"] {
        let root = "<ehcache><cache name='a'/></ehcache>";
        let commented = format!("<!DOCTYPE xml><!-- {definition} -->{root}");
        assert!(read(&commented).cache("a").is_some());
        let defined = format!("<!DOCTYPE ehcache SYSTEM '<!--' [\n{definition}]>{root}<!-- -->");
        refused(&defined, &["line 2", "never resolved"]);
    }
}
