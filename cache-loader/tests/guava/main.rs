//! Replays what Guava's cache did, and expects the same of ours.
//!
//! `Recorder.java` makes the recordings, so the tests need no Java. To replay a new, larger one:
//!
//! ```sh
//! java -cp guava.jar cache-loader/tests/guava/Recorder.java random 2 4800 200 > /tmp/large.txt
//! GUAVA_RECORDING=/tmp/large.txt cargo test -p cache-loader --test guava
//! ```
//!
//! After its header and besides `#` comments, a recording has these lines. Times are nanoseconds.
//!
//! | Line | Meaning |
//! |---|---|
//! | `cache OPTION..` | Starts a script, on a new cache. |
//! | `advance TIME` | Moves the ticker. |
//! | `source MOOD` | Sets how the loader behaves. |
//! | `CALL NUMBER.. => OUTCOME` | A call and a clean-up, and what they came to in Guava. |
//! | `ours => OUTCOME` | What the call above comes to here, where that differs on purpose. |
//!
//! An outcome is the answer, the entry count, the statistics that rose, what the source was asked,
//! and the notifications in order, with those of expiry sorted and last.

mod source;
mod subject;

use std::{env, fs};

use subject::Subject;

const OURS: &str = "ours => ";

/// Fails with the first disagreement of each script, since the rest of that script follows from it.
fn replay(recording: &str) {
    let mut lines = recording.lines().zip(1..).peekable();
    assert_eq!(lines.next(), Some(("guava-recording 1", 1)));
    let (mut script, mut calls, mut disagreements) = (None, 0, Vec::new());
    while let Some((line, number)) = lines.next() {
        let (call, guavas) = line.split_once(" => ").unwrap_or((line, ""));
        match (&call.split_whitespace().collect::<Vec<_>>()[..], &script) {
            ([] | ["#", ..], _) => {}
            (["cache", options @ ..], _) => script = Some((line, Subject::new(options))),
            (_, None) => assert!(!disagreements.is_empty(), "line {number} is in no script"),
            (["advance", time], Some((_, subject))) => subject.advance(time),
            (["source", mood], Some((_, subject))) => subject.set_mood(mood),
            ([name, numbers @ ..], Some((title, subject))) => {
                let ours = lines.next_if(|(line, _)| line.starts_with(OURS));
                let ours = ours.map(|(line, _)| &line[OURS.len()..]);
                assert_ne!(ours, Some(guavas), "line {number} is no difference");
                let (expected, found) = (ours.unwrap_or(guavas), subject.outcome(name, numbers));
                calls += 1;
                if found != expected {
                    disagreements.push(format!(
                        "line {number} ({title}): {call}\n  expected {expected}\n  found    {found}"
                    ));
                    script = None;
                }
            }
        }
    }
    assert!(
        disagreements.is_empty(),
        "{} scripts disagree, among them:\n{}",
        disagreements.len(),
        disagreements[..disagreements.len().min(20)].join("\n")
    );
    assert!(calls > 0, "the recording has no calls");
    println!("{calls} calls agree");
}

#[test]
fn random_scripts_come_out_as_in_guava() {
    match env::var_os("GUAVA_RECORDING") {
        Some(path) => {
            replay(&fs::read_to_string(&path).unwrap_or_else(|e| panic!("{path:?}: {e}")))
        }
        None => replay(include_str!("random.txt")),
    }
}

#[test]
fn corner_cases_come_out_as_in_guava() {
    replay(include_str!("corners.txt"));
}

#[test]
fn each_deliberate_difference_is_as_the_manual_says() {
    replay(include_str!("differences.txt"));
}
