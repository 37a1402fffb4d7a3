use std::fs;
use std::io::Write;

use flate2::write::GzEncoder;

use crate::{assert_fails_with, run};

const REPLAY: &str = env!("CARGO_BIN_EXE_replay");
/// With room for two, LRU hits requests 2, 4 and 6, FIFO 2 and 4, and LFU 2, 4, 6 and 9.
const LOG: &str = "a\na\nGET /b?q=é\na\nc\na\nGET /b?q=é\nd\na\nGET /b?q=é\n";

fn replay_with(log: impl AsRef<[u8]>, options: &[&str]) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("log"), log).unwrap();
    run(REPLAY, folder.path(), &[&["log"], options].concat())
}

fn replay(log: impl AsRef<[u8]>) -> Result<String, String> {
    replay_with(log, &["--size", "2,4", "--policy", "lru,LFU,fifo"])
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

fn column(report: &str, index: usize) -> Vec<&str> {
    let rows = report.lines().skip(2);
    rows.map(|row| row.split_whitespace().nth(index).unwrap())
        .collect()
}

#[test]
fn each_size_and_policy_is_shown_beside_the_optimum() {
    let expected = "\
Requests: 10. Distinct keys: 4. Hit ratio with no bound: 60.00%.

      size       lru       lfu      fifo   optimal
         2    30.00%    40.00%    20.00%    60.00%
         4    60.00%    60.00%    60.00%    60.00%
";
    assert_eq!(replay(LOG).unwrap(), expected);
}

#[test]
fn with_no_options_every_policy_is_tried_at_shares_of_the_keys() {
    let log: String = (0..2000).map(|i| format!("{}\n", i % 200)).collect();
    let report = replay_with(log, &[]).unwrap();
    assert_eq!(column(&report, 0), ["size", "2", "10", "20", "50", "100"]);
    let names = [1, 2, 3, 4].map(|index| column(&report, index)[0]);
    assert_eq!(names, ["adaptive", "lru", "lfu", "fifo"]);
}

#[test]
fn how_the_log_was_saved_changes_nothing() {
    let marked = format!("\u{feff}{LOG}");
    let (start, end) = LOG.split_at(4);
    let forms: [(&str, Vec<u8>); 11] = [
        ("byte-order mark", marked.clone().into()),
        (
            "joined files",
            format!("\u{feff}{start}\u{feff}{end}").into(),
        ),
        ("CRLF", LOG.replace('\n', "\r\n").into()),
        ("CR", LOG.replace('\n', "\r").into()),
        (
            "blank lines",
            format!("\n{}", LOG.replace('\n', "\n\r\n \t\n")).into(),
        ),
        ("no last newline", LOG.trim_end().into()),
        ("gzip", gzip(&marked)),
        ("joined gzips", [gzip(start), gzip(end)].concat()),
        (
            "UTF-16LE",
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ),
        (
            "UTF-16BE",
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ),
        ("Latin-1", LOG.chars().map(|c| c as u8).collect()),
    ];
    let expected = replay(LOG).unwrap();
    for (form, bytes) in forms {
        assert_eq!(replay(bytes).as_ref(), Ok(&expected), "{form}");
    }
}

#[test]
fn keys_that_differ_in_any_byte_are_distinct() {
    let report = replay(b"1\n01\n1 \na\nA\n\xe9\n\xe8\n").unwrap();
    assert!(report.contains("Distinct keys: 7."), "{report}");
}

#[test]
fn a_huge_size_is_like_no_bound() {
    let report = replay_with(LOG, &["--size", &u64::MAX.to_string()]).unwrap();
    assert_eq!(column(&report, 1), ["adaptive", "60.00%"]);
}

#[test]
fn a_missing_file_or_a_folder_is_named() {
    let folder = tempfile::tempdir().unwrap();
    assert_fails_with(run(REPLAY, folder.path(), &["gone"]), "gone: no such file");
    assert_fails_with(run(REPLAY, folder.path(), &["."]), ".: this is a folder");
}

#[test]
fn a_log_with_no_keys_is_refused() {
    for log in [Vec::new(), "\u{feff}\r\n\n".into(), gzip("")] {
        assert_fails_with(replay(log), "log: the log is empty");
    }
}

#[test]
fn a_gzip_file_cut_anywhere_is_refused() {
    let whole = gzip(LOG);
    for len in 1..whole.len() {
        assert_fails_with(replay(&whole[..len]), "log: the gzip data is truncated");
    }
}

#[test]
fn a_gzip_file_with_a_wrong_checksum_is_refused() {
    let mut log = gzip(LOG);
    let checksum = log.len() - 8;
    log[checksum] ^= 1;
    assert_fails_with(replay(log), "log: the gzip data is damaged");
}

#[test]
fn a_file_that_is_not_text_is_refused() {
    assert_fails_with(replay(b"a\r\n\r\nb\0c\n"), "log: line 3: a NUL byte");
    assert_fails_with(replay(b"\x28\xb5\x2f\xfd\x04"), "log: this is a zstd file");
}

#[test]
fn a_bad_size_is_named_with_its_mend() {
    for size in ["0", "ten", "1.5"] {
        let expected = format!("'{size}' for '--size <SIZE>': write whole numbers above 0");
        assert_fails_with(replay_with(LOG, &["--size", size]), &expected);
    }
}
