//! The Redis tier, against a `redis-server` of the benchmark's own on loopback.

use std::hint::black_box;
use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use cache_tiers::prelude::*;
use cache_tiers::{Invalidation, RedisTier};
use redis::AsyncCommands;
use tokio::runtime::Runtime;

use crate::{Load, ROUNDS, SMALL, compare, decode, encode, filled, quantile, value};

const KEYS: u64 = 10_000;
const TASKS: usize = 200;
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
            keys: KEYS,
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

/// Reads a second by `TASKS` tasks, each of which runs what `reader` gives it.
fn rate<F>(runtime: &Runtime, reader: impl Fn(Vec<u64>) -> F) -> f64
where
    F: Future<Output = ()> + Send + 'static,
{
    const READS: usize = 100;
    let mut random = fastrand::Rng::with_seed(1);
    let mut keys = || (0..READS).map(|_| random.u64(..KEYS)).collect();
    let readers = Vec::from_iter((0..TASKS).map(|_| reader(keys())));
    let start = Instant::now();
    runtime.block_on(async {
        for task in Vec::from_iter(readers.into_iter().map(tokio::spawn)) {
            task.await.unwrap();
        }
    });
    (TASKS * READS) as f64 / start.elapsed().as_secs_f64()
}

/// Many tasks read at once, beside the same tasks on one of the client's multiplexed connections.
pub fn tasks() {
    let (server, runtime) = (Server::start(), Runtime::new().unwrap());
    let client = redis::Client::open(&*server.url).unwrap();
    let connection = runtime.block_on(client.get_multiplexed_async_connection());
    let connection = connection.unwrap();
    let mut sets = redis::pipe();
    for key in 0..KEYS {
        sets.set(key, encode(&value(key)));
    }
    sets.exec(&mut server.connect().unwrap()).unwrap();
    let raw = |keys: Vec<u64>| {
        let mut connection = connection.clone();
        async move {
            for key in keys {
                let stored = connection.get::<_, Vec<u8>>(key).await.unwrap();
                black_box(decode(&stored));
            }
        }
    };
    for (row, tier) in [
        ("near cache", RedisTier::new(&server.url, "near")),
        (
            "no local copy",
            RedisTier::new(&server.url, "far").remote_only(),
        ),
    ] {
        let memory = CacheBuilder::new().maximum_size(SMALL);
        let cache = filled(memory.expire_after_write(TEN_MINUTES), tier, KEYS);
        let ours = |keys: Vec<u64>| {
            let cache = cache.clone();
            async move {
                for key in keys {
                    black_box(cache.get_if_present_async(&key).await.unwrap());
                }
            }
        };
        let rounds =
            Vec::from_iter((0..ROUNDS).map(|_| [rate(&runtime, ours), rate(&runtime, raw)]));
        let median =
            |of: fn(&[f64; 2]) -> f64| quantile(&mut Vec::from_iter(rounds.iter().map(of)), 0.5);
        let clients = redis::cmd("CLIENT")
            .arg("LIST")
            .query::<String>(&mut server.connect().unwrap());
        println!(
            "{:<52} {:>10.0}/s {:>10.0}/s {:>6.2}x, on {} connections",
            format!("{TASKS} tasks, {row} / multiplexed GET"),
            median(|round| round[0]),
            median(|round| round[1]),
            median(|round| round[0] / round[1]),
            // Less the raw one, and the one that asks.
            clients.unwrap().lines().count() - 2,
        );
    }
}

/// `put_all` and `invalidate_all` of 1,000 entries, as other programs' keys grow.
pub fn bulk() {
    let server = Server::start();
    let cache = filled(CacheBuilder::new(), RedisTier::new(&server.url, "bulk"), 0);
    for others in [0, 200_000, 2_000_000] {
        let fill = "for i = 1, ARGV[1] do redis.call('SET', 'other:' .. i, '') end";
        // The script keeps the server busy for longer than the cache waits.
        let filling = redis::cmd("EVAL").arg(fill).arg(0).arg(others).clone();
        filling.exec(&mut server.connect().unwrap()).unwrap();
        while cache.put(0, value(0)).is_err() || !cache.is_tier_available() {
            thread::sleep(Duration::from_millis(10));
        }
        let millis = |call: &dyn Fn()| {
            let start = Instant::now();
            call();
            start.elapsed().as_secs_f64() * 1e3
        };
        let put = || {
            cache
                .put_all((0..1000).map(|key| (key, value(key))))
                .unwrap()
        };
        let clear = || cache.invalidate_all().unwrap();
        let (mut puts, mut clears): (Vec<_>, Vec<_>) =
            (0..ROUNDS).map(|_| (millis(&put), millis(&clear))).unzip();
        println!(
            "{:<52} put_all {:.1} ms, invalidate_all {:.1} ms",
            format!("1,000 entries beside {others} other keys"),
            quantile(&mut puts, 0.5),
            quantile(&mut clears, 0.5),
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
