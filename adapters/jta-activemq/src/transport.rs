//! A socket that never blocks, with or without TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use mio::{Interest, Registry, Token};
use socket2::{SockRef, TcpKeepalive};

use crate::settings::Settings;
#[cfg(feature = "tls")]
pub(crate) use crate::tls::Tls;

/// How long a connection is idle before TCP probes it. OpenWire's own keep-alives come sooner,
/// unless both the URL and the broker allow a long silence.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);

/// A socket that hangs up when it is dropped. Closing it would not, while a forked child has a
/// copy, and the broker would go on holding this connection's messages.
pub(crate) struct Socket(mio::net::TcpStream);

impl Read for Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Both);
    }
}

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

    fn wrap(&self, _socket: Socket) -> io::Result<Box<dyn Transport>> {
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
    SockRef::from(&socket).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_IDLE))?;
    socket.set_nonblocking(true)?;
    let mut socket = mio::net::TcpStream::from_std(socket);
    registry.register(&mut socket, Token(1), Interest::READABLE | Interest::WRITABLE)?;
    match &settings.tls {
        Some(tls) => tls.wrap(Socket(socket)),
        None => Ok(Box::new(Socket(socket))),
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
