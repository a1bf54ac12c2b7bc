//! An HTTP load balancer on 127.0.0.1, for services whose ports change when they restart.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread;

use rustls::{ServerConfig, ServerConnection, StreamOwned};

/// It routes by a hash of `JTA-Branch`, but sends one message in ten to any instance. It passes
/// over an instance that refuses, and sends a message that got no response to the next one,
/// unless that is a commit.
pub(crate) struct Balancer {
    pub(crate) port: u16,
    /// Zero for an instance that is down.
    instances: Arc<[AtomicU16]>,
}

impl Balancer {
    pub(crate) fn start(count: usize, tls: Option<Arc<ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let instances: Arc<[AtomicU16]> = (0..count).map(|_| AtomicU16::new(0)).collect();
        let balancer =
            Self { port: listener.local_addr().unwrap().port(), instances: instances.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (instances, tls) = (instances.clone(), tls.clone());
                thread::spawn(move || match tls.map(|tls| ServerConnection::new(tls).unwrap()) {
                    Some(tls) => relay(StreamOwned::new(tls, client), &instances),
                    None => relay(client, &instances),
                });
            }
        });
        balancer
    }

    pub(crate) fn lead(&self, instance: usize, port: u16) {
        self.instances[instance].store(port, Ordering::Relaxed);
    }
}

/// A request or a response with a `Content-Length` or no body, and its `JTA-Branch`.
fn read_message(input: &mut impl BufRead) -> io::Result<(Vec<u8>, Option<String>)> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if input.read_line(&mut head)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    let header = |name| head.lines().find_map(|line| line.strip_prefix(name));
    let mut body = vec![0; header("content-length: ").map_or(0, |size| size.parse().unwrap())];
    input.read_exact(&mut body)?;
    Ok(([head.as_bytes(), &body].concat(), header("jta-branch: ").map(str::to_owned)))
}

fn relay(client: impl Read + Write, instances: &[AtomicU16]) -> io::Result<()> {
    let mut client = BufReader::new(client);
    loop {
        let (request, branch) = read_message(&mut client)?;
        let mut hasher = DefaultHasher::new();
        match branch.filter(|_| fastrand::u8(..10) > 0) {
            Some(branch) => branch.hash(&mut hasher),
            None => fastrand::u64(..).hash(&mut hasher),
        }
        let turns = instances.iter().cycle().skip(hasher.finish() as usize % instances.len());
        let ports = turns.take(instances.len()).map(|port| port.load(Ordering::Relaxed));
        let own = b"HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n";
        let lost = || request.starts_with(b"POST /jta/commit").then(|| own.to_vec());
        let response = ports.filter(|port| *port != 0).find_map(|port| {
            let mut instance = TcpStream::connect(("127.0.0.1", port)).ok()?;
            instance.write_all(&request).ok()?;
            read_message(&mut BufReader::new(instance)).map_or_else(|_| lost(), |read| Some(read.0))
        });
        client.get_mut().write_all(response.as_deref().unwrap_or(own))?;
        client.get_mut().flush()?;
    }
}
