//! The example service, over real sockets and a real database.
//!
//! A test holds the service's queries by locking the file from a connection of its own.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use cache_examples::user_service::{Database, EXPIRE_AFTER, REFRESH_AFTER, UserService};
use cache_loader::ManualTicker;
use rusqlite::Connection;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

const HUNG: Duration = Duration::from_secs(60);

/// A service that has the user 1, Ada. It stops with the test's runtime.
struct Site {
    address: SocketAddr,
    service: UserService,
    database: Database,
    ticker: ManualTicker,
    other_program: Connection,
    _folder: TempDir,
}

impl Site {
    fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let file = folder.path().join("users.db");
        let (database, ticker) = (Database::open(&file).unwrap(), ManualTicker::new());
        let service = UserService::new(database.clone(), ticker.clone());
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        let listener = socket.listen(1_024).unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, service.router()).into_future());
        let site = Self {
            address,
            service,
            database,
            ticker,
            other_program: Connection::open(file).unwrap(),
            _folder: folder,
        };
        site.sql("INSERT INTO users VALUES (1, 'Ada')");
        site
    }

    fn sql(&self, statements: &str) {
        self.other_program.execute_batch(statements).unwrap();
    }

    fn get(&self, path: &str) -> impl Future<Output = (u16, String)> + use<> {
        self.request("GET", path, "")
    }

    /// The status and the body of the response.
    fn request(
        &self,
        method: &str,
        path: &str,
        body: &str,
    ) -> impl Future<Output = (u16, String)> + use<> {
        let (address, length) = (self.address, body.len());
        let request = format!(
            "{method} {path} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\
             Content-Length: {length}\r\n\r\n{body}"
        );
        async move {
            let mut stream = TcpStream::connect(address).await.unwrap();
            stream.write_all(request.as_bytes()).await.unwrap();
            let mut response = String::new();
            let read = timeout(HUNG, stream.read_to_string(&mut response)).await;
            read.expect("the request hung").unwrap();
            let (head, body) = response.split_once("\r\n\r\n").unwrap();
            let status = head.split(' ').nth(1).unwrap();
            (status.parse().unwrap(), body.to_owned())
        }
    }
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !holds().await {
            tokio::task::yield_now().await;
        }
    };
    timeout(HUNG, poll).await.expect("it never came to pass");
}

fn ok(name: &str) -> (u16, String) {
    (200, name.to_owned())
}

/// Runs each scenario on both of tokio's runtimes.
macro_rules! on_both_runtimes {
    ($($scenario:ident),+ $(,)?) => {
        mod current_thread {$(
            #[tokio::test]
            async fn $scenario() {
                super::$scenario(super::Site::start()).await;
            }
        )+}

        mod multi_thread {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $scenario() {
                super::$scenario(super::Site::start()).await;
            }
        )+}
    };
}

on_both_runtimes!(
    two_hundred_requests_for_a_cold_key_cause_one_query,
    a_refresh_serves_the_changed_row_and_blocks_no_reader,
    a_write_replaces_a_cached_not_found,
    an_outage_is_served_from_expired_values,
);

async fn two_hundred_requests_for_a_cold_key_cause_one_query(site: Site) {
    site.sql("BEGIN EXCLUSIVE");
    let requests: JoinSet<_> = (0..200).map(|_| site.get("/users/1")).collect();
    until(async || site.service.names().stats().wait_count() == 199).await;
    site.sql("COMMIT");

    assert_eq!(requests.join_all().await, vec![ok("Ada"); 200]);
    assert_eq!(site.database.query_count(), 1);
    let (_, stats) = site.get("/stats").await;
    assert!(stats.contains("misses 200 (199 waited)"), "{stats}");
}

async fn a_refresh_serves_the_changed_row_and_blocks_no_reader(site: Site) {
    assert_eq!(site.get("/users/1").await, ok("Ada"));
    site.sql("BEGIN EXCLUSIVE; UPDATE users SET name = 'Grace'");
    site.ticker.advance(REFRESH_AFTER);

    // The first reader starts the reload, which cannot end while the file is locked.
    assert_eq!(site.get("/users/1").await, ok("Ada"));
    until(async || site.database.query_count() == 2).await;
    for _ in 0..20 {
        assert_eq!(site.get("/users/1").await, ok("Ada"));
    }

    site.sql("COMMIT");
    until(async || site.get("/users/1").await == ok("Grace")).await;
    assert_eq!(site.database.query_count(), 2);
    assert_eq!(site.service.names().stats().miss_count(), 1);
}

async fn a_write_replaces_a_cached_not_found(site: Site) {
    for _ in 0..3 {
        assert_eq!(site.get("/users/2").await.0, 404);
    }
    assert_eq!(site.database.query_count(), 1);

    let name = "O'Neil; --";
    assert_eq!(site.request("PUT", "/users/2", name).await.0, 204);
    assert_eq!(site.get("/users/2").await, ok(name));
    assert_eq!(site.get("/users/two").await.0, 400);
}

async fn an_outage_is_served_from_expired_values(site: Site) {
    assert_eq!(site.get("/users/1").await, ok("Ada"));
    site.sql("DROP TABLE users");
    site.ticker.advance(EXPIRE_AFTER);

    assert_eq!(site.get("/users/1").await, ok("Ada"));
    assert_eq!(site.get("/users/2").await.0, 503);
    assert_eq!(site.service.names().stats().load_failure_count(), 2);
}
