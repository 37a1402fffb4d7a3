//! A `redis-server` of the test's own, on loopback, stopped when it is dropped.

use std::net::TcpListener;
use std::process::{Child, Command};
use std::sync::Mutex;

use tempfile::{TempDir, tempdir};

use crate::fixtures::eventually;

pub struct Server {
    pub url: String,
    process: Child,
    _folder: TempDir,
}

impl Server {
    pub fn start() -> Self {
        // No other test may take the port between its choice and the server's start.
        static STARTING: Mutex<()> = Mutex::new(());
        let _alone = STARTING.lock();
        let free = TcpListener::bind("127.0.0.1:0").and_then(|it| it.local_addr());
        let (port, folder) = (free.unwrap().port().to_string(), tempdir().unwrap());
        let log = folder.path().join("log");
        let process = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port])
            .args(["--save", "", "--logfile", "log"])
            .current_dir(folder.path())
            .spawn()
            .expect("the `redis` feature's tests need redis-server on the PATH");
        let server = Self {
            url: format!("redis://127.0.0.1:{port}"),
            process,
            _folder: folder,
        };
        eventually(|| {
            std::fs::read_to_string(&log).is_ok_and(|log| log.contains("Ready to accept"))
        });
        server
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
