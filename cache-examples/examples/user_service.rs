//! Serves users from a SQLite file, through a loading cache, on loopback.
//!
//! ```text
//! cargo run -p cache-examples --example user_service -- users.db 3000
//! curl -X PUT -d Ada localhost:3000/users/1
//! curl localhost:3000/users/1 localhost:3000/stats
//! ```

use std::net::Ipv4Addr;
use std::process::ExitCode;

use cache_examples::user_service::{Database, UserService};
use cache_loader::SystemTicker;
use tokio::net::TcpListener;

async fn serve() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let [file, port] = &arguments[..] else {
        return Err("usage: user_service DATABASE_FILE PORT (0 takes any free port)".into());
    };
    let port: u16 = (port.to_string_lossy().parse())
        .map_err(|_| format!("the port {port:?} is not a number from 0 to 65535"))?;
    let database =
        Database::open(file).map_err(|error| format!("cannot open {file:?}: {error}"))?;
    let listener = (TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await)
        .map_err(|error| format!("cannot listen on port {port}: {error}"))?;
    println!("listening on http://{}", listener.local_addr()?);
    let service = UserService::new(database, SystemTicker::new());
    Ok(axum::serve(listener, service.router()).await?)
}

#[tokio::main]
async fn main() -> ExitCode {
    match serve().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
