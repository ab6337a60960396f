//! The page's web server. Its threads, descriptors, memory and CPU time are bounded, so that no scraper can take
//! them from the tests. It shares only atomic counters with those.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use prometheus::{Registry, TEXT_FORMAT, TextEncoder};

/// A further connection ends the oldest, so that idle ones cannot keep Prometheus out.
const MAX_CONNECTIONS: usize = 16;
const ACCEPT_PAUSE: Duration = Duration::from_millis(10);
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REQUEST: usize = 8 << 10;
/// Bounds the wake-ups that a request sent byte by byte can cause.
const MAX_READS: usize = 16;

/// The connections of all listeners, the oldest first.
type Open = Arc<Mutex<VecDeque<Weak<TcpStream>>>>;

pub fn serve(listeners: Vec<TcpListener>, registry: &Registry) -> io::Result<()> {
    let open = Open::default();
    listeners.into_iter().try_for_each(|listener| serve_on(listener, registry.clone(), Arc::clone(&open)))
}

fn serve_on(listener: TcpListener, registry: Registry, open: Open) -> io::Result<()> {
    let accept = move || {
        for accepted in listener.incoming() {
            // Held through the pause, so that the listeners share the limit on the rate too.
            let Ok(mut open) = open.lock() else { return };
            if let Ok(stream) = accepted.map(Arc::new) {
                open.retain(|stream| stream.strong_count() > 0);
                open.push_back(Arc::downgrade(&stream));
                if open.len() > MAX_CONNECTIONS {
                    drop(
                        open.pop_front()
                            .and_then(|oldest| oldest.upgrade())
                            .map(|oldest| oldest.shutdown(Shutdown::Both)),
                    );
                }
                let registry = registry.clone();
                // Without a thread, the connection is closed.
                drop(thread::Builder::new().name("metrics".into()).spawn(move || answer(&stream, &registry)));
            }
            thread::sleep(ACCEPT_PAUSE);
        }
    };
    thread::Builder::new().name("metrics".into()).spawn(accept).map(drop)
}

fn answer(mut stream: &TcpStream, registry: &Registry) -> io::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let (mut request, mut length) = ([0; MAX_REQUEST], 0);
    for _ in 0..MAX_READS {
        let more = stream.read(&mut request[length..])?;
        length += more;
        match respond(&request[..length], registry) {
            Some(response) => return stream.write_all(response.as_bytes()),
            None if more == 0 => break,
            None => {}
        }
    }
    Ok(())
}

/// `None` while the request is incomplete.
fn respond(bytes: &[u8], registry: &Registry) -> Option<String> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    let parsed = request.parse(bytes);
    let (status, body) = match (parsed, request.method, request.path.and_then(|path| path.split('?').next()))
    {
        (Ok(httparse::Status::Partial), ..) => return None,
        (Err(_), ..) => ("400 Bad Request", "This port serves HTTP, at /metrics.\n".to_owned()),
        (_, Some("GET" | "HEAD"), Some("/metrics")) => {
            ("200 OK", TextEncoder::new().encode_to_string(&registry.gather()).unwrap_or_default())
        }
        (_, Some("GET" | "HEAD"), _) => ("404 Not Found", "The metrics are at /metrics.\n".to_owned()),
        _ => ("405 Method Not Allowed", "Use GET.\n".to_owned()),
    };
    Some(format!(
        "HTTP/1.1 {status}\r\nContent-Type: {TEXT_FORMAT}; charset=utf-8\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if request.method == Some("HEAD") { "" } else { &body }
    ))
}
