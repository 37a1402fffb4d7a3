//! A repository over SQLite whose `find`, `save` and `delete` keep a cache right.
//!
//! ```sh
//! cargo run -p cache-manager --example repository
//! ```

use std::cell::Cell;
use std::error::Error;

use cache_manager::{
    CacheManager, CacheSettings, ManagerConfig, cache_config, cache_evict, cache_put, cacheable,
};
use rusqlite::{Connection, OptionalExtension, Result};

#[derive(Clone, Debug, PartialEq)]
struct User {
    id: i64,
    name: String,
}

struct Users {
    database: Connection,
    caches: CacheManager,
    queries: Cell<u32>,
}

#[cache_config(manager = self.caches, name = "users")]
impl Users {
    fn open(caches: CacheManager) -> Result<Self> {
        let database = Connection::open_in_memory()?;
        database.execute(
            "CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT UNIQUE)",
            (),
        )?;
        Ok(Self {
            database,
            caches,
            queries: Cell::new(0),
        })
    }

    /// `None` is cached too, so asking again for a missing user costs no query.
    #[cacheable]
    fn find(&self, id: i64) -> Result<Option<User>> {
        self.queries.set(self.queries.get() + 1);
        let user = |row: &rusqlite::Row<'_>| {
            Ok(User {
                id,
                name: row.get(0)?,
            })
        };
        let select = "SELECT name FROM users WHERE id = ?1";
        self.database.query_row(select, [id], user).optional()
    }

    /// The database chooses a new user's id, so the key comes from the result.
    #[cache_put(key = result.id)]
    fn save(&self, id: Option<i64>, name: &str) -> Result<User> {
        let upsert = "INSERT INTO users VALUES (?1, ?2)
                      ON CONFLICT (id) DO UPDATE SET name = ?2 RETURNING id";
        let id = self
            .database
            .query_row(upsert, (id, name), |row| row.get(0))?;
        Ok(User {
            id,
            name: name.to_owned(),
        })
    }

    #[cache_evict]
    fn delete(&self, id: i64) -> Result<bool> {
        Ok(self
            .database
            .execute("DELETE FROM users WHERE id = ?1", [id])?
            > 0)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let settings = CacheSettings::from_spec("maximumSize=1000,expireAfterWrite=10m")?;
    let config = ManagerConfig::new().with_cache("users", settings);
    let users = Users::open(CacheManager::from_config(config))?;

    assert_eq!([users.find(1)?, users.find(1)?], [None, None]);
    assert_eq!(users.queries.get(), 1);

    // A save replaces what was cached, so reading it back needs no query.
    let first = users.save(None, "first")?;
    assert_eq!(users.find(1)?, Some(first));
    let renamed = users.save(Some(1), "renamed")?;

    // A save that the database refuses leaves the cache alone.
    users.save(None, "taken")?;
    assert!(users.save(Some(1), "taken").is_err());
    assert_eq!(users.find(1)?, Some(renamed));
    assert_eq!(users.queries.get(), 1);

    assert!(users.delete(1)?);
    assert_eq!(users.find(1)?, None);
    assert_eq!(users.queries.get(), 2);

    println!("5 finds took {} queries", users.queries.get());
    Ok(())
}

#[test]
fn the_cache_follows_the_database() {
    main().unwrap();
}
