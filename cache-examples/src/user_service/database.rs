//! The SQLite side of the service.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension, Result};

/// A table of users in a SQLite file. Its clones share one connection.
#[derive(Clone, Debug)]
pub struct Database {
    connection: Arc<Mutex<Connection>>,
    queries: Arc<AtomicU64>,
}

impl Database {
    /// Opens the file, and creates it and its table if need be.
    ///
    /// # Errors
    /// If the file cannot be opened, or is not a database.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.busy_timeout(Duration::from_secs(120))?;
        connection.execute_batch(
            "CREATE TABLE IF NOT EXISTS users (id INTEGER PRIMARY KEY, name TEXT NOT NULL)",
        )?;
        Ok(Self {
            connection: Arc::new(Mutex::new(connection)),
            queries: Arc::default(),
        })
    }

    /// How many times a name has been asked for.
    #[must_use]
    pub fn query_count(&self) -> u64 {
        self.queries.load(Relaxed)
    }

    pub(super) async fn name_of(self, id: i64) -> Result<Option<String>> {
        self.queries.fetch_add(1, Relaxed);
        let select = "SELECT name FROM users WHERE id = ?1";
        self.run(move |connection| connection.query_row(select, [id], |row| row.get(0)))
            .await
            .optional()
    }

    pub(super) async fn set_name(self, id: i64, name: String) -> Result<()> {
        let insert = "INSERT OR REPLACE INTO users (id, name) VALUES (?1, ?2)";
        self.run(move |connection| connection.execute(insert, (id, name)).map(drop))
            .await
    }

    /// SQLite blocks, so it is kept off the runtime's workers.
    async fn run<T: Send + 'static>(
        self,
        work: impl FnOnce(&Connection) -> T + Send + 'static,
    ) -> T {
        let connection = self.connection;
        let job = move || work(&connection.lock().unwrap_or_else(PoisonError::into_inner));
        let ended = tokio::task::spawn_blocking(job).await;
        ended.expect("a statement panicked, or the runtime is shutting down")
    }
}
