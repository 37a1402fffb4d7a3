//! The Redis tier, against a `redis-server` of the benchmark's own on loopback.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use cache_tiers::prelude::*;
use cache_tiers::{Invalidation, RedisTier};

use crate::{Load, SMALL, compare, decode, encode, filled, quantile, value};

const TEN_MINUTES: Duration = Duration::from_secs(600);

struct Server {
    process: Child,
    url: String,
    _folder: tempfile::TempDir,
}

impl Server {
    fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let folder = tempfile::tempdir().unwrap();
        let process = Command::new("redis-server")
            .args([
                "--bind",
                "127.0.0.1",
                "--port",
                &port.to_string(),
                "--save",
                "",
            ])
            .current_dir(&folder)
            .stdout(Stdio::null())
            .spawn()
            .expect("this benchmark needs redis-server on the PATH");
        let mut server = Self {
            process,
            url: format!("redis://127.0.0.1:{port}"),
            _folder: folder,
        };
        while server.connect().is_err() {
            assert!(
                server.process.try_wait().unwrap().is_none(),
                "redis-server ended"
            );
            thread::sleep(Duration::from_millis(10));
        }
        server
    }

    fn connect(&self) -> redis::RedisResult<redis::Connection> {
        redis::Client::open(&*self.url)?.get_connection()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub fn reads() {
    let (load, server) = (
        Load {
            keys: 10_000,
            reads: 1_000,
        },
        Server::start(),
    );
    let mut connection = server.connect().unwrap();
    for key in 0..load.keys {
        redis::cmd("SET")
            .arg(key)
            .arg(encode(&value(key)))
            .exec(&mut connection)
            .unwrap();
    }
    let mut raw = |key: u64| {
        decode(
            &redis::cmd("GET")
                .arg(key)
                .query::<Vec<u8>>(&mut connection)
                .unwrap(),
        )
    };
    for (row, tier) in [
        (
            "Redis hit, near cache / GET",
            RedisTier::new(&server.url, "near"),
        ),
        (
            "Redis hit, no local copy / GET",
            RedisTier::new(&server.url, "far").remote_only(),
        ),
    ] {
        let memory = CacheBuilder::new()
            .maximum_size(SMALL)
            .expire_after_write(TEN_MINUTES);
        let cache = filled(memory, tier, load.keys);
        compare(
            row,
            load,
            |key| cache.get_if_present(&key).unwrap(),
            &mut raw,
        );
    }
}

/// From the start of one node's `invalidate` until another node's memory has dropped the key.
pub fn delay() {
    let (server, mut random) = (Server::start(), fastrand::Rng::with_seed(1));
    let interval = Duration::from_millis(20);
    for (row, mode, samples) in [
        ("invalidation delay, push", Invalidation::Push, 2_000),
        (
            "invalidation delay, polling every 20 ms",
            Invalidation::Poll(interval),
            200,
        ),
    ] {
        let writer = filled(
            CacheBuilder::new(),
            RedisTier::new(&server.url, row),
            samples,
        );
        let reader = filled(
            CacheBuilder::new(),
            RedisTier::new(&server.url, row).invalidation(mode),
            0,
        );
        let measure = |key| {
            reader.get_if_present(&key).unwrap();
            assert!(reader.is_in_memory(&key));
            if mode != Invalidation::Push {
                // Otherwise every sample would start just after a poll.
                thread::sleep(interval.mul_f64(random.f64()));
            }
            let start = Instant::now();
            writer.invalidate(&key).unwrap();
            while reader.is_in_memory(&key) {
                thread::yield_now();
            }
            start.elapsed().as_secs_f64() * 1e6
        };
        let mut delays: Vec<_> = (0..samples).map(measure).collect();
        let [median, tail] = [0.5, 0.99].map(|part| quantile(&mut delays, part));
        println!("{row:<52} median {median:.0} us, 99th percentile {tail:.0} us");
    }
}
