//! Counting instructions, by running this program again under callgrind.

use std::error::Error;
use std::hint::black_box;
use std::process::Command;
use std::{env, fs};

use clap::ValueEnum;

/// callgrind counts only inside this function.
#[inline(never)]
pub fn count_instructions_of(work: &dyn Fn()) {
    black_box(work)();
    black_box(());
}

/// How a choice is spelled on the command line.
pub fn name_of(choice: &impl ValueEnum) -> String {
    let value = choice.to_possible_value().expect("no choice is hidden");
    value.get_name().to_owned()
}

/// The instructions inside [`count_instructions_of`], when this program is run with `arguments`.
pub fn instructions(arguments: &[&str]) -> Result<u64, Box<dyn Error>> {
    let profile = tempfile::NamedTempFile::new()?;
    let status = Command::new("valgrind")
        .args([
            "--quiet",
            "--tool=callgrind",
            "--toggle-collect=*count_instructions_of*",
        ])
        .arg(format!("--callgrind-out-file={}", profile.path().display()))
        .arg(env::current_exe()?)
        .args(arguments)
        .status()
        .map_err(|error| format!("cannot run valgrind ({error}); install it"))?;
    let profile = fs::read_to_string(profile.path())?;
    match profile
        .lines()
        .find_map(|line| line.strip_prefix("totals: "))
    {
        Some(total) if status.success() => Ok(total.trim().parse()?),
        _ => Err(format!("callgrind gave no count for {arguments:?} ({status})").into()),
    }
}
