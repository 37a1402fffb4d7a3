//! A slow or forgetful network between a node and the test's server.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::Server;

pub struct Relay {
    pub url: String,
    port: Arc<AtomicU16>,
    connections: Arc<Mutex<Vec<Arc<Connection>>>>,
}

#[derive(Default)]
struct Connection {
    is_tracking: AtomicBool,
    is_forgotten: AtomicBool,
    answers: AtomicUsize,
}

impl Relay {
    /// A relay on loopback that holds back each of the server's answers for `delay`.
    pub fn to(server: &Server, delay: Duration) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = Arc::new(AtomicU16::new(server.port));
        let relay = Self {
            url: format!("redis://{}", listener.local_addr().unwrap()),
            port: Arc::clone(&port),
            connections: Arc::default(),
        };
        let connections = Arc::clone(&relay.connections);
        thread::spawn(move || {
            for node in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(("127.0.0.1", port.load(SeqCst))) else {
                    continue;
                };
                let connection = Arc::new(Connection::default());
                connections.lock().unwrap().push(Arc::clone(&connection));
                thread::spawn(move || {
                    let ask = |bytes: &[u8]| {
                        let is_tracking = bytes.windows(8).any(|word| word == b"TRACKING");
                        connection.is_tracking.fetch_or(is_tracking, SeqCst);
                    };
                    let answer = |_: &[u8]| {
                        thread::sleep(delay);
                        connection.answers.fetch_add(1, SeqCst);
                    };
                    thread::scope(|scope| {
                        scope.spawn(|| connection.forward(&node, &server, ask));
                        drop(connection.forward(&server, &node, answer));
                    });
                });
            }
        });
        relay
    }

    /// From now on, drops in silence what is sent on today's connections, but for those that track.
    pub fn forget_connections(&self) {
        for connection in &*self.connections.lock().unwrap() {
            let is_tracking = connection.is_tracking.load(SeqCst);
            connection.is_forgotten.store(!is_tracking, SeqCst);
        }
    }

    /// Leads new connections to another server.
    pub fn switch_to(&self, server: &Server) {
        self.port.store(server.port, SeqCst);
    }

    /// How many times the server has been heard from.
    pub fn answers(&self) -> usize {
        let connections = self.connections.lock().unwrap();
        connections.iter().map(|c| c.answers.load(SeqCst)).sum()
    }
}

impl Connection {
    fn forward(
        &self,
        mut from: &TcpStream,
        mut to: &TcpStream,
        see: impl Fn(&[u8]),
    ) -> io::Result<()> {
        let mut bytes = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut bytes) {
            see(&bytes[..count]);
            if !self.is_forgotten.load(SeqCst) && to.write_all(&bytes[..count]).is_err() {
                break;
            }
        }
        to.shutdown(Shutdown::Both)
    }
}
