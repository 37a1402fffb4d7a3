//! A Redis node of a release, which takes its orders on standard input and answers each with a line.

use std::io::stdin;
use std::time::Duration;

use cache_tiers::{Invalidation, RedisTier, prelude::*};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, url, mode] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: node URL push|poll".into());
    };
    let mut tier = RedisTier::new(url, "test").timeout(Duration::from_secs(60));
    if mode == "poll" {
        tier = tier.invalidation(Invalidation::Poll(Duration::from_millis(10)));
    }
    let cache: TieredCache<String, u64> = CacheBuilder::new().tier(tier).build()?;
    let next = || stdin().lines().next().transpose();
    while let Some(order) = next()? {
        match Vec::from_iter(order.split(' '))[..] {
            ["get", key] => println!("{:?}", cache.get_if_present(key)),
            ["holds", key] => println!("{}", cache.is_in_memory(key)),
            ["put", key, value] => println!("{:?}", cache.put(key.into(), value.parse()?)?),
            ["invalidate", key] => println!("{:?}", cache.invalidate(key)?),
            ["clear"] => println!("{:?}", cache.invalidate_all()?),
            // The next line is the value.
            ["load", key] => {
                let load = || {
                    println!("loading");
                    next().unwrap().unwrap().parse().unwrap()
                };
                println!("{}", cache.get_or_load(key, load));
            }
            _ => return Err(format!("no such order: {order}").into()),
        }
    }
    Ok(())
}
