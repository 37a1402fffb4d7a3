//! Four threads share a loading cache over a slow source, while a fifth cleans up.

use std::io;
use std::thread;
use std::time::{Duration, Instant};

use cache_loader::prelude::*;

const THREADS: u64 = 4;
const REQUESTS: u64 = 200;
const QUERY_TIME: Duration = Duration::from_millis(20);

/// Stands for a database.
fn fetch_user(id: u64) -> io::Result<String> {
    thread::sleep(QUERY_TIME);
    Ok(format!("user {id}"))
}

fn main() -> io::Result<()> {
    let users = CacheBuilder::new()
        .maximum_size(8)
        .expire_after_write(Duration::from_millis(400))
        .removal_listener(|removed| println!("removed {:?}: {}", removed.value, removed.cause))
        .record_stats()
        .loader(|id: &u64| fetch_user(*id))
        .build();

    // The weak handle lets this thread end with the cache. `clean_up_every` does the same for you.
    let weak = users.downgrade();
    let cleaner = thread::spawn(move || {
        while weak.upgrade().map(|users| users.clean_up()).is_some() {
            thread::sleep(Duration::from_millis(50));
        }
    });

    let start = Instant::now();
    let workers: Vec<_> = (0..THREADS)
        .map(|_| {
            let users = users.clone();
            thread::spawn(move || -> io::Result<()> {
                for request in 0..REQUESTS {
                    // Five users are popular, and now and then a new one comes by.
                    let id = if request % 40 == 39 {
                        request
                    } else {
                        request % 5
                    };
                    users.get(&id)?;
                }
                Ok(())
            })
        })
        .collect();
    for worker in workers {
        worker.join().expect("a worker panicked")?;
    }
    println!(
        "{} requests took {:.0?}, at {QUERY_TIME:?} a query",
        THREADS * REQUESTS,
        start.elapsed()
    );

    println!("idle now; the clean-up thread removes what expires");
    while users.entry_count() > 0 {
        thread::sleep(Duration::from_millis(100));
    }
    let stats = users.stats();
    drop(users);
    cleaner.join().expect("the clean-up thread panicked");
    println!("{stats}");
    Ok(())
}
