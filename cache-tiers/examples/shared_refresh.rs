//! Two nodes over Redis refresh a key once between them, and serve it through an outage of the source.
//!
//! ```sh
//! cargo run -p cache-tiers --features redis --example shared_refresh -- redis://127.0.0.1:6379
//! ```
//!
//! The nodes share nothing but Redis and the source. A `ManualTicker` stands in for the passing of time.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::{Duration, Instant};
use std::{env, thread};

use cache_loader::ManualTicker;
use cache_tiers::prelude::*;
use cache_tiers::{RedisTier, TierError};

type Outcome = Result<(), Box<dyn Error>>;
type Node = TieredLoadingCache<String, u32, &'static str>;

const MINUTE: Duration = Duration::from_secs(60);

/// A slow source whose price rises with each answer.
#[derive(Default)]
struct Shop {
    answers: AtomicU32,
    is_down: AtomicBool,
}

impl Shop {
    fn price(&self) -> Result<u32, &'static str> {
        thread::sleep(Duration::from_millis(50));
        if self.is_down.load(SeqCst) {
            return Err("the shop is down");
        }
        Ok(350 + self.answers.fetch_add(1, SeqCst))
    }
}

fn node(tier: RedisTier, shop: &Arc<Shop>, ticker: &ManualTicker) -> Result<Node, TierError> {
    let shop = Arc::clone(shop);
    CacheBuilder::new()
        .expire_after_write(10 * MINUTE)
        .ticker(ticker.clone())
        .tier(tier.prefix("shared-refresh-example"))
        .loader(move |_: &String| shop.price())
        .refresh_after_write(MINUTE)
        .stale_if_error(60 * MINUTE)
        .on_refresh_error(|key, error| println!("  keeping the old price of {key}: {error}"))
        .build()
}

/// Has both nodes read at once, until both give `price`. An error ends it.
fn both_come_to(nodes: &[Node; 2], price: u32) -> Outcome {
    let start = Instant::now();
    while start.elapsed() < MINUTE {
        let prices = thread::scope(|scope| {
            let readers = nodes.each_ref().map(|node| scope.spawn(|| node.get("tea")));
            readers.map(|reader| reader.join().expect("a reader panicked"))
        });
        let [a, b] = prices;
        if (a?, b?) == (price, price) {
            return Ok(());
        }
    }
    Err(format!("the nodes never agreed on {price}").into())
}

/// Tells the story, and returns how often the shop has answered.
pub fn run(tier: impl Fn() -> RedisTier) -> Result<u32, Box<dyn Error>> {
    let (shop, ticker) = (Arc::new(Shop::default()), ManualTicker::new());
    let nodes = [node(tier(), &shop, &ticker)?, node(tier(), &shop, &ticker)?];
    nodes[0].invalidate_all()?;
    let expect = |when, price| -> Outcome {
        both_come_to(&nodes, price)?;
        let answers = shop.answers.load(SeqCst);
        println!("{when}: both nodes say {price}; answers from the shop: {answers}");
        Ok(())
    };

    expect("at first", 350)?;
    ticker.advance(2 * MINUTE);
    expect("when the price is due", 351)?;

    shop.is_down.store(true, SeqCst);
    ticker.advance(2 * MINUTE);
    expect("when it is due, and the shop is down", 351)?;
    ticker.advance(20 * MINUTE);
    expect("when it has expired, and the shop is still down", 351)?;

    shop.is_down.store(false, SeqCst);
    ticker.advance(2 * MINUTE);
    expect("when the shop is back", 352)?;
    nodes[0].invalidate_all()?;
    Ok(shop.answers.load(SeqCst))
}

fn main() -> Outcome {
    let missing = "give the URL of a Redis server, such as redis://127.0.0.1:6379";
    let url = env::args().nth(1).ok_or(missing)?;
    run(|| RedisTier::new(&url, "prices")).map(drop)
}
