//! A slow network between a node and the test's server.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use super::Server;

/// The URL of a relay on loopback that holds back each of the server's answers for `delay`.
pub fn distant(server: &Server, delay: Duration) -> String {
    let (listener, port) = (TcpListener::bind("127.0.0.1:0").unwrap(), server.port);
    let url = format!("redis://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for node in listener.incoming().flatten() {
            if let Ok(server) = TcpStream::connect(("127.0.0.1", port)) {
                thread::spawn(move || {
                    thread::scope(|scope| {
                        scope.spawn(|| forward(&node, &server, Duration::ZERO));
                        drop(forward(&server, &node, delay));
                    });
                });
            }
        }
    });
    url
}

fn forward(mut from: &TcpStream, mut to: &TcpStream, delay: Duration) -> io::Result<()> {
    let mut bytes = [0; 1 << 14];
    while let Ok(count @ 1..) = from.read(&mut bytes) {
        thread::sleep(delay);
        if to.write_all(&bytes[..count]).is_err() {
            break;
        }
    }
    to.shutdown(Shutdown::Both)
}
