//! A TCP relay between a client and its server.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

fn pass_on(mut from: TcpStream, mut to: TcpStream, places: &'static [usize]) {
    let (mut buffer, mut position) = ([0; 4096], 0);
    std::thread::spawn(move || {
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let inside = places.iter().filter(|place| (position..position + length).contains(place));
            inside.for_each(|place| buffer[place - position] ^= 0x10);
            position += length;
            to.write_all(&buffer[..length]).unwrap_or_default();
        }
        to.shutdown(Shutdown::Write).unwrap_or_default();
    });
}

/// Joins `client` to a port, and flips the bytes at these places of what it sends.
pub fn relay(client: TcpStream, port: u16, places: &'static [usize]) {
    let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
    pass_on(client.try_clone().unwrap(), server.try_clone().unwrap(), places);
    pass_on(server, client, &[]);
}
