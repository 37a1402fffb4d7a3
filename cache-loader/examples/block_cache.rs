//! Blocks of files, read once however many threads want them, through a bounded set of open files.
//!
//! `cargo run -p cache-loader --example block_cache`

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::sync::{Arc, Mutex};
use std::thread;

use cache_loader::{Reservation, prelude::*};

const BLOCK: u64 = 128;

struct Storage {
    blocks: Cache<(String, u64), Arc<[u8]>>,
    open: Cache<String, Arc<Mutex<File>>>,
}

impl Storage {
    fn new() -> Self {
        Self {
            blocks: Cache::builder()
                .maximum_weight(1 << 20)
                .weigher(|_, block: &Arc<[u8]>| block.len() as u64)
                .tagger(|(path, _): &(String, u64), _| [path.clone()])
                .record_stats()
                .build(),
            // A file that is evicted is closed at once, or by the last reader that holds it.
            open: Cache::builder().maximum_size(64).drop_on_removal().build(),
        }
    }

    /// A hit allocates nothing, since `(&str, u64)` stands for the key.
    fn block(&self, path: &str, number: u64) -> io::Result<Arc<[u8]>> {
        let slot = match self.blocks.entry(&(path, number)).reserve() {
            Reservation::Found(block) => return Ok(block),
            Reservation::Vacant(slot) => slot,
        };
        // An error drops the slot, and a thread that waits for it tries for itself.
        let open = || File::open(path).map(|file| Arc::new(Mutex::new(file)));
        let file = self.open.try_get_or_load(path, open)?;
        let (mut file, mut bytes) = (file.lock().unwrap(), Vec::new());
        file.seek(SeekFrom::Start(number * BLOCK))?;
        (&*file).take(BLOCK).read_to_end(&mut bytes)?;
        let block = Arc::<[u8]>::from(bytes);
        slot.fill(Arc::clone(&block));
        Ok(block)
    }

    /// For a file that has changed.
    fn forget(&self, path: &str) {
        self.open.invalidate(path);
        self.blocks.invalidate_tag(path);
    }
}

fn main() -> io::Result<()> {
    let (storage, path) = (Storage::new(), "Cargo.toml");
    let whole = fs::read(path)?;
    let blocks = (whole.len() as u64).div_ceil(BLOCK);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                let read = (0..blocks).map(|number| storage.block(path, number).unwrap());
                assert_eq!(read.collect::<Vec<_>>().concat(), whole);
            });
        }
    });
    assert_eq!(storage.blocks.stats().load_success_count(), blocks);
    println!("4 threads read {blocks} blocks, each from the file once");

    storage.forget(path);
    assert_eq!(storage.blocks.entry_count(), 0);
    Ok(())
}

#[test]
fn each_block_is_read_once() {
    main().unwrap();
}
