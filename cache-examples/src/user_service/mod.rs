//! An axum service that reads users from SQLite through an async loading cache.
//!
//! | Request | Answer |
//! |---|---|
//! | `GET /users/{id}` | the name, 404 if there is no such user, or 503 if the database fails |
//! | `PUT /users/{id}` | 204, once the body is stored as the name |
//! | `GET /stats` | the cache's statistics, and the number of queries |

mod database;

use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use cache_loader::Ticker;
use cache_loader::prelude::*;

pub use self::database::Database;

/// The age at which a read starts a reload, to pick up what other programs have written.
pub const REFRESH_AFTER: Duration = Duration::from_secs(10);
/// The age at which a read waits for a new value.
pub const EXPIRE_AFTER: Duration = Duration::from_secs(300);

/// Names by id. `None` records that there is no such user.
pub type Names = AsyncLoadingCache<i64, Option<String>, rusqlite::Error>;

/// What the handlers share. Its clones are cheap.
#[derive(Clone, Debug)]
pub struct UserService {
    database: Database,
    names: Names,
}

impl UserService {
    /// Puts a cache, which tells the time by `ticker`, in front of `database`.
    pub fn new(database: Database, ticker: impl Ticker) -> Self {
        let source = database.clone();
        let names = CacheBuilder::new()
            .maximum_size(10_000)
            .expire_after_write(EXPIRE_AFTER)
            .ticker(ticker)
            .record_stats()
            .async_loader(move |id: i64| source.clone().name_of(id))
            .refresh_after_write(REFRESH_AFTER)
            .expire_not_found_after(Duration::from_secs(5))
            .stale_if_error(Duration::from_secs(3_600))
            .on_refresh_error(|id, error| eprintln!("keeping the old name of user {id}: {error}"))
            .build();
        Self { database, names }
    }

    /// The cache.
    #[must_use]
    pub fn names(&self) -> &Names {
        &self.names
    }

    /// The routes, for `axum::serve`.
    pub fn router(&self) -> Router {
        Router::new()
            .route("/users/{id}", get(read_user).put(write_user))
            .route("/stats", get(stats))
            .with_state(self.clone())
    }
}

type Refusal = (StatusCode, String);

fn unavailable(error: impl std::error::Error) -> Refusal {
    eprintln!("the database failed: {error}");
    let message = "the database is unavailable".to_owned();
    (StatusCode::SERVICE_UNAVAILABLE, message)
}

async fn read_user(
    State(service): State<UserService>,
    Path(id): Path<i64>,
) -> Result<String, Refusal> {
    let name = service.names.get(&id).await.map_err(unavailable)?;
    name.ok_or_else(|| (StatusCode::NOT_FOUND, format!("there is no user {id}")))
}

async fn write_user(
    State(UserService { database, names }): State<UserService>,
    Path(id): Path<i64>,
    name: String,
) -> Result<StatusCode, Refusal> {
    // A handler is dropped when its client hangs up, so the two steps get a task of their own.
    let write = tokio::spawn(async move {
        let written = database.set_name(id, name).await;
        // This also voids a load that read the row before the write.
        names.invalidate(&id);
        written
    });
    write.await.map_err(unavailable)?.map_err(unavailable)?;
    Ok(StatusCode::NO_CONTENT)
}

async fn stats(State(service): State<UserService>) -> String {
    let (stats, queries) = (service.names.stats(), service.database.query_count());
    format!("{stats}, queries {queries}\n")
}
