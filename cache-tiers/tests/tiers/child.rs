//! Runs the current test again in a child process, where it plays another part.

use std::io::{BufRead, BufReader, Lines};
use std::process::{self, ChildStdout, Command, Stdio};
use std::{env, thread};

const ORDERS: &str = "CACHE_TIERS_TEST_CHILD";
const MARK: &str = "child says: ";

/// What the parent asked for, if this is the child.
pub fn orders() -> Option<String> {
    env::var(ORDERS).ok()
}

/// Sends a line to the parent.
pub fn say(line: &str) {
    println!("{MARK}{line}");
}

/// `setup` is shell code that runs first, such as a `ulimit`.
pub fn command(setup: &str, orders: &str) -> Command {
    let test = thread::current()
        .name()
        .expect("a test's thread bears its name")
        .to_owned();
    let mut command = Command::new("sh");
    command
        .args(["-c", &format!("{setup}\nexec \"$@\""), "sh"])
        .arg(env::current_exe().unwrap());
    command
        .args(["--exact", &test, "--nocapture", "--include-ignored"])
        .env(ORDERS, orders);
    command
}

/// Runs the current test's `body` in a process of its own.
pub fn alone(body: impl FnOnce()) {
    if orders().is_none() {
        return assert_eq!(Child::start("", "alone").hear().as_deref(), Some("done"));
    }
    body();
    say("done");
}

/// Runs `part` in a fork of this process, which gets `inherited` to keep, and expects it to pass.
#[cfg(unix)]
pub fn in_a_fork<T>(inherited: T, part: impl FnOnce(T)) -> T {
    beside_a_fork(inherited, part, |_| {})
}

/// The same, while this process does something `meanwhile`.
#[cfg(unix)]
pub fn beside_a_fork<T>(inherited: T, part: impl FnOnce(T), meanwhile: impl FnOnce(&T)) -> T {
    // SAFETY: the test has its process to itself, and the fork leaves by `_exit`, never returning to
    // the harness, whose threads it lacks. `status` is valid for the write.
    unsafe {
        let fork = libc::fork();
        if fork == 0 {
            libc::alarm(crate::waiting::MINUTE.as_secs() as u32);
            let outcome =
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| part(inherited)));
            libc::_exit(outcome.is_err().into());
        }
        meanwhile(&inherited);
        let mut status = -1;
        assert_eq!(libc::waitpid(fork, &raw mut status, 0), fork);
        assert_eq!(status, 0, "the fork failed or hung");
    }
    inherited
}

pub struct Child {
    process: process::Child,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Child {
    pub fn start(setup: &str, orders: &str) -> Self {
        let mut process = command(setup, orders)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines();
        Self { process, lines }
    }

    /// The child's next line, or `None` when it has ended.
    pub fn hear(&mut self) -> Option<String> {
        self.lines
            .find_map(|line| Some(line.ok()?.split_once(MARK)?.1.to_owned()))
    }

    /// Sends SIGKILL, and waits for the end.
    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill();
    }
}
