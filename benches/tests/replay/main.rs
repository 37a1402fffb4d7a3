//! The replay tools, run as a user runs them.

mod logs;
mod peers;

use std::path::Path;
use std::process::Command;

/// Runs a tool in `folder`. Gives its output if it succeeds, and else its error message.
fn run(tool: &str, folder: &Path, arguments: &[&str]) -> Result<String, String> {
    let mut command = Command::new(tool);
    let output = command
        .current_dir(folder)
        .args(arguments)
        .output()
        .unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|s| String::from_utf8(s).unwrap());
    if output.status.success() {
        assert_eq!(stderr, "", "a run that succeeds has nothing to add");
        Ok(stdout)
    } else {
        assert_eq!(stdout, "", "a run that fails prints no figures");
        assert!(stderr.starts_with("error: "), "{stderr}");
        Err(stderr)
    }
}

#[track_caller]
fn assert_fails_with(outcome: Result<String, String>, expected: &str) {
    let message = outcome.expect_err(expected);
    assert!(message.contains(expected), "{message:?} lacks {expected:?}");
}
