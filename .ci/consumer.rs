//! A program with one dependency that uses every library crate. `.ci/package` runs it.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use cache_manager::{CacheManager, ManagerConfig, cacheable};

static CALLS: AtomicU32 = AtomicU32::new(0);

#[cacheable(maximum_size = 100)]
fn length(text: &str) -> usize {
    CALLS.fetch_add(1, Relaxed);
    text.len()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    assert_eq!(
        (length("pear"), length("pear"), CALLS.load(Relaxed)),
        (4, 4, 1)
    );

    let config: ManagerConfig =
        "caches.stock.disk = { folder = 'store', mode = 'persistent' }".parse()?;
    for expected in [None, Some(3)] {
        let manager = CacheManager::from_config(config.clone());
        let stock = manager
            .builder::<String, u32>("stock")
            .serializable()
            .create()?;
        assert_eq!(stock.get_and_put("pears".to_owned(), 3)?, expected);
        manager.close()?;
    }
    println!("the packages work");
    Ok(())
}
