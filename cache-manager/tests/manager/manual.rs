//! The manual's table of Java names stays tied to the tests.

use std::fs;
use std::path::Path;

fn sources(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(folder) => folder
            .map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) => String::from_utf8_lossy(&fs::read(path).unwrap()).into_owned(),
    }
}

#[test]
fn each_row_of_the_java_names_has_a_test() {
    let tests = sources(Path::new("tests")).replace('\r', "");
    let page = include_str!("../../../docs/from-jsr-107.md").lines();
    let rows: Vec<_> = page
        .filter(|line| line.starts_with("| ") && !line.ends_with("| Test |"))
        .collect();
    assert!(!rows.is_empty());
    for row in rows {
        let name = row.rsplit('`').nth(1).unwrap_or_default();
        assert!(tests.contains(&format!("#[test]\nfn {name}()")), "{row}");
    }
}
