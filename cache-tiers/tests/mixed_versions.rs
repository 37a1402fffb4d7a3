//! A node of release 0f4942b and one of today, on one Redis server. `.ci/mixed-versions` builds the
//! old one, and runs this.

#![allow(
    dead_code,
    unused_imports,
    reason = "the helpers are those of the other tests"
)]

#[path = "tiers/redis/server.rs"]
mod server;
#[path = "tiers/waiting.rs"]
mod waiting;

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Duration;

use cache_tiers::{Invalidation, RedisTier, prelude::*};

use self::server::Server;
use self::waiting::{HeldLoad, MINUTE, eventually};

type New = TieredCache<String, u64>;

struct Old(Child, BufReader<ChildStdout>);

impl Old {
    fn ask(&mut self, order: &str) -> String {
        writeln!(self.0.stdin.as_ref().unwrap(), "{order}").unwrap();
        let mut answer = String::new();
        assert!(self.1.read_line(&mut answer).unwrap() > 0, "it has ended");
        answer.trim().to_owned()
    }
}

impl Drop for Old {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Runs `test` with push and with polling, on a server that holds so many `others`' keys.
fn in_each_mode(others: u32, test: impl Fn(&mut Old, &New)) {
    let program = std::env::var("RELEASED_NODE").expect("run this through .ci/mixed-versions");
    let polling = Invalidation::Poll(Duration::from_millis(10));
    for (word, mode) in [("push", Invalidation::Push), ("poll", polling)] {
        let server = Server::start();
        let fill = "for i = 1, ARGV[1] do redis.call('SET', 'other:' .. i, '') end";
        server.query::<()>(redis::cmd("EVAL").arg(fill).arg(0).arg(others));
        let mut old = Command::new(&program);
        old.args([&server.url(), word]);
        let mut old = old
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let answers = BufReader::new(old.stdout.take().unwrap());
        let tier = RedisTier::new(server.url(), "test").timeout(MINUTE);
        let new = CacheBuilder::new().tier(tier.invalidation(mode)).build();
        test(&mut Old(old, answers), &new.unwrap());
    }
}

fn both_hold(old: &mut Old, new: &New, value: Option<u64>) {
    eventually(&format!("both nodes hold {value:?}"), || {
        (old.ask("get k"), new.get_if_present("k")) == (format!("{value:?}"), value)
            && old.ask("holds k") == value.is_some().to_string()
            && new.is_in_memory("k") == value.is_some()
    });
}

#[test]
fn each_reads_replaces_invalidates_and_clears_what_the_other_holds() {
    for others in [0, 50_000] {
        in_each_mode(others, |old, new| {
            old.ask("put k 1");
            both_hold(old, new, Some(1));
            new.put("k".into(), 2).unwrap();
            both_hold(old, new, Some(2));
            for order in ["invalidate k", "clear"] {
                old.ask(order);
                both_hold(old, new, None);
                new.put("k".into(), 3).unwrap();
                both_hold(old, new, Some(3));
            }
            for remove in [|new: &New| new.invalidate("k"), New::invalidate_all] {
                old.ask("put k 4");
                both_hold(old, new, Some(4));
                remove(new).unwrap();
                both_hold(old, new, None);
            }
            eventually("the old node's writes count again", || {
                old.ask("put k 5");
                new.get_if_present("k") == Some(5)
            });
        });
    }
}

#[test]
fn neither_ones_slow_load_undoes_the_others_invalidation() {
    in_each_mode(0, |old, new| {
        for order in ["invalidate k", "clear"] {
            let load = HeldLoad::start(new, "k", 1);
            old.ask(order);
            load.finish();
            both_hold(old, new, None);
        }
        for remove in [|new: &New| new.invalidate("k"), New::invalidate_all] {
            assert_eq!(old.ask("load k"), "loading");
            remove(new).unwrap();
            assert_eq!(old.ask("1"), "1");
            both_hold(old, new, None);
        }
    });
}
