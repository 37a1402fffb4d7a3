//! Downloads that are kept as files, under a bound on their bytes. An async listener deletes the file
//! of each entry that leaves, and has always finished before the same download can start again.
//!
//! `cargo run -p cache-loader --features tokio --example file_cache`

use std::path::{Path, PathBuf};
use std::{env, fs, io, process};

use cache_loader::prelude::*;
use tokio::task::{JoinSet, spawn_blocking};

#[derive(Clone)]
struct Download {
    path: PathBuf,
    bytes: u64,
}

/// It fails if the file of an earlier download is still there.
async fn download(folder: &Path, id: u64) -> io::Result<Download> {
    let (path, bytes) = (folder.join(id.to_string()), 1_000);
    let target = path.clone();
    spawn_blocking(move || fs::File::create_new(target)?.set_len(bytes)).await??;
    Ok(Download { path, bytes })
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let folder = env::temp_dir().join(format!("file-cache-{}", process::id()));
    fs::create_dir(&folder)?;
    let files = Cache::<u64, Download>::builder()
        .maximum_weight(5_000)
        .weigher(|_, download| download.bytes)
        .async_removal_listener(|removed| async move {
            if let Ok(Err(error)) = spawn_blocking(|| fs::remove_file(removed.value.path)).await {
                eprintln!("download {} stays on disk: {error}", removed.key);
            }
        })
        .build();

    let mut clients = JoinSet::new();
    for client in 0..8 {
        let (files, folder) = (files.clone(), folder.clone());
        clients.spawn(async move {
            for id in (0..100).map(|turn| (turn * turn + client) % 20) {
                files
                    .try_get_or_load_async(&id, download(&folder, id))
                    .await?;
            }
            io::Result::Ok(())
        });
    }
    clients.join_all().await.into_iter().try_for_each(|it| it)?;
    assert!(files.iter().all(|(_, download)| download.path.exists()));
    println!("{} downloads are cached", files.entry_count());

    // A write waits for its key's listener, so after this no deletion is running.
    files.invalidate_all();
    for id in 0..20 {
        files.invalidate_async(&id).await;
    }
    fs::remove_dir(folder)
}

#[test]
fn no_file_is_lost_or_left_behind() {
    main().unwrap();
}
