//! Runs the examples of the release's manual and API reference, each in a process of its own.

use std::env;
use std::process::{Command, ExitCode};

include!(concat!(env!("OUT_DIR"), "/examples.rs"));

const CHOSEN: &str = "RELEASED_EXAMPLE";

fn main() -> ExitCode {
    if let Ok(chosen) = env::var(CHOSEN) {
        let (_, run) = EXAMPLES.iter().find(|(place, _)| *place == chosen).unwrap();
        return run();
    }
    assert!(EXAMPLES.len() >= 48, "the manual alone has 48 examples");
    let mut failed = 0;
    for (place, _) in EXAMPLES {
        let mut command = Command::new(env::current_exe().unwrap());
        let output = command.env(CHOSEN, place).output().unwrap();
        if !output.status.success() {
            failed += 1;
            eprintln!("{place}:\n{}", String::from_utf8_lossy(&output.stderr));
        }
    }
    println!("{} passed, {failed} failed", EXAMPLES.len() - failed);
    ExitCode::from(u8::from(failed > 0))
}
