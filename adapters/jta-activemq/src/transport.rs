//! A socket that never blocks, with or without TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use mio::{Interest, Registry, Token};

use crate::settings::Settings;
#[cfg(feature = "tls")]
pub(crate) use crate::tls::Tls;

pub(crate) trait Transport: Read + Write {}

impl<T: Read + Write> Transport for T {}

/// Without the feature there is no such value.
#[cfg(not(feature = "tls"))]
#[derive(Clone)]
pub(crate) enum Tls {}

#[cfg(not(feature = "tls"))]
impl Tls {
    pub(crate) fn new(_host: &str, _roots: Option<&str>) -> Result<Self, String> {
        Err("it asks for TLS, which needs the `tls` feature of jta-activemq".into())
    }

    fn wrap(&self, _socket: mio::net::TcpStream) -> io::Result<Box<dyn Transport>> {
        match *self {}
    }
}

/// Connects, and has `registry` report whenever the socket can be read or written.
pub(crate) fn open(settings: &Settings, registry: &Registry) -> io::Result<Box<dyn Transport>> {
    let addresses = resolve(settings)?;
    // One address that swallows packets must leave time for the others.
    let timeout = settings.timeout / u32::try_from(addresses.len()).unwrap_or(u32::MAX).max(1);
    let mut socket = Err(io::Error::new(ErrorKind::NotFound, "the host has no address"));
    for address in &addresses {
        socket = TcpStream::connect_timeout(address, timeout.max(Duration::from_millis(1)));
        if socket.is_ok() {
            break;
        }
    }
    let socket = socket?;
    socket.set_nodelay(true)?;
    socket.set_nonblocking(true)?;
    let mut socket = mio::net::TcpStream::from_std(socket);
    registry.register(&mut socket, Token(1), Interest::READABLE | Interest::WRITABLE)?;
    match &settings.tls {
        Some(tls) => tls.wrap(socket),
        None => Ok(Box::new(socket)),
    }
}

/// The system's resolver takes no deadline, so it gets a thread that can be left behind.
fn resolve(settings: &Settings) -> io::Result<Vec<SocketAddr>> {
    if let Ok(address) = settings.host.parse::<IpAddr>() {
        return Ok(vec![(address, settings.port).into()]);
    }
    let (answer, answered) = mpsc::channel();
    let name = (settings.host.clone(), settings.port);
    thread::Builder::new()
        .name("jta-activemq-dns".into())
        .spawn(move || answer.send(name.to_socket_addrs().map(Vec::from_iter)).is_ok())?;
    answered
        .recv_timeout(settings.timeout)
        .map_err(|_| io::Error::new(ErrorKind::TimedOut, "looking the host up took too long"))?
}
