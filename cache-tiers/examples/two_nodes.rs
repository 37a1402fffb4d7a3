//! Two processes share a cache through Redis, and one's write reaches the other's memory.
//!
//! ```sh
//! cargo run -p cache-tiers --features redis --example two_nodes -- redis://127.0.0.1:6379
//! ```

use std::error::Error;
use std::io::{BufRead, BufReader};
use std::process::{self, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use cache_tiers::RedisTier;
use cache_tiers::prelude::*;

type Outcome = Result<(), Box<dyn Error>>;

fn prices(url: &str) -> Result<TieredCache<String, u32>, cache_tiers::TierError> {
    let tier = RedisTier::new(url, "prices").prefix("two-nodes-example");
    CacheBuilder::new()
        .maximum_size(1_000)
        .expire_after_write(Duration::from_secs(600))
        .tier(tier.timeout(Duration::from_secs(10)))
        .build()
}

/// Sets a price, starts the reader, and changes the price once the reader has a copy.
pub fn writer(url: &str, mut reader: Command) -> Outcome {
    let (prices, me) = (prices(url)?, process::id());
    prices.put("tea".to_owned(), 350)?;
    println!("writer {me}: tea costs 350");

    let mut reader = reader.stdout(Stdio::piped()).spawn()?;
    for line in BufReader::new(reader.stdout.take().ok_or("no pipe")?).lines() {
        let line = line?;
        println!("{line}");
        if line.ends_with("in memory: true") {
            prices.put("tea".to_owned(), 400)?;
            println!("writer {me}: tea now costs 400");
        }
    }
    prices.invalidate_all()?;
    if reader.wait()?.success() {
        Ok(())
    } else {
        Err("the reader failed".into())
    }
}

/// Reads the price, from its own memory after the first time, until it changes.
pub fn reader(url: &str) -> Outcome {
    let (prices, me) = (prices(url)?, process::id());
    let first = prices.get_if_present("tea").ok_or("the price is missing")?;
    println!(
        "reader {me}: tea costs {first}, in memory: {}",
        prices.is_in_memory("tea")
    );

    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(30) {
        match prices.get_if_present("tea") {
            Some(price) if price != first => {
                println!("reader {me}: tea now costs {price}");
                return Ok(());
            }
            _ => thread::sleep(Duration::from_millis(1)),
        }
    }
    Err("the new price never came".into())
}

fn main() -> Outcome {
    match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [url] => {
            let mut command = Command::new(env::current_exe()?);
            command.args([url, "reader"]);
            writer(url, command)
        }
        [url, part] if part == "reader" => reader(url),
        _ => Err("give the URL of a Redis server, such as redis://127.0.0.1:6379".into()),
    }
}
