//! A SQLite database as a cache's source. It refuses negative values, and the deletion of key 13.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use cache_manager::{BatchError, CacheWriter};
use rusqlite::{Connection, Error, OptionalExtension};

use crate::fixtures::{Builder, Numbers};

const SCHEMA: &str = "
    CREATE TABLE numbers (key INTEGER PRIMARY KEY, value INTEGER NOT NULL CHECK (value >= 0));
    CREATE TABLE history (key INTEGER, value INTEGER);
    CREATE TRIGGER inserted AFTER INSERT ON numbers
        BEGIN INSERT INTO history VALUES (new.key, new.value); END;
    CREATE TRIGGER updated AFTER UPDATE ON numbers
        BEGIN INSERT INTO history VALUES (new.key, new.value); END;
    CREATE TRIGGER deleted AFTER DELETE ON numbers
        BEGIN INSERT INTO history VALUES (old.key, NULL); END;
    CREATE TRIGGER kept BEFORE DELETE ON numbers WHEN old.key = 13
        BEGIN SELECT RAISE(ABORT, 'thirteen stays'); END;";
const UPSERT: &str = "INSERT INTO numbers VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2";

pub struct Database(Mutex<Connection>);

impl Database {
    pub fn new() -> Arc<Self> {
        let connection = Connection::open_in_memory().unwrap();
        connection.execute_batch(SCHEMA).unwrap();
        Arc::new(Self(Mutex::new(connection)))
    }

    /// A cache that reads and writes through to a new database.
    pub fn behind(builder: Builder) -> (Numbers, Arc<Self>) {
        let database = Self::new();
        let source = Arc::clone(&database);
        let builder = builder.loader(move |key: &u32| source.read(*key));
        let cache = builder.writer(Arc::clone(&database)).create().unwrap();
        (cache, database)
    }

    pub fn read(&self, key: u32) -> Result<Option<i64>, Error> {
        let connection = self.0.lock().unwrap();
        let query = "SELECT value FROM numbers WHERE key = ?1";
        connection
            .query_row(query, [key], |row| row.get(0))
            .optional()
    }

    pub fn rows(&self) -> Vec<(u32, i64)> {
        let rows = self.select("SELECT key, value FROM numbers ORDER BY key");
        rows.into_iter()
            .map(|(key, value)| (key, value.unwrap()))
            .collect()
    }

    /// The values that each key has had, in the order of the commits.
    pub fn history(&self) -> BTreeMap<u32, Vec<Option<i64>>> {
        let mut history = BTreeMap::<_, Vec<_>>::new();
        for (key, value) in self.select("SELECT key, value FROM history ORDER BY rowid") {
            history.entry(key).or_default().push(value);
        }
        history
    }

    fn select(&self, query: &str) -> Vec<(u32, Option<i64>)> {
        let connection = self.0.lock().unwrap();
        let mut statement = connection.prepare(query).unwrap();
        let rows = statement.query_map([], |row| row.try_into()).unwrap();
        rows.map(Result::unwrap).collect()
    }

    fn execute(&self, statement: &str, values: impl rusqlite::Params) -> Result<(), Error> {
        let outcome = self.0.lock().unwrap().execute(statement, values);
        // Gives another write the chance to overtake this one on its way to the cache.
        std::thread::yield_now();
        outcome.map(drop)
    }
}

/// A batch of writes is one transaction. A batch of deletions goes one by one.
impl CacheWriter<u32, i64> for Database {
    type Error = Error;

    fn write(&self, key: &u32, value: &i64) -> Result<(), Error> {
        self.execute(UPSERT, (key, value))
    }

    fn delete(&self, key: &u32) -> Result<(), Error> {
        self.execute("DELETE FROM numbers WHERE key = ?1", [key])
    }

    fn write_all(&self, entries: &[(u32, i64)]) -> Result<(), BatchError<Error>> {
        let mut connection = self.0.lock().unwrap();
        let transaction = connection.transaction()?;
        for &entry in entries {
            transaction.execute(UPSERT, entry)?;
        }
        Ok(transaction.commit()?)
    }
}
