//! TLS through rustls. The certificate and the host's name are always verified.

use std::io::{self, ErrorKind, Read, Write};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::transport::{Socket, Transport};

#[derive(Clone)]
pub(crate) struct Tls {
    config: Arc<ClientConfig>,
    host: ServerName<'static>,
}

impl Tls {
    /// Trusts the authorities in the PEM file `roots` or, without one, those of the system.
    pub(crate) fn new(host: &str, roots: Option<&str>) -> Result<Self, String> {
        let certificates = match roots {
            Some(path) => CertificateDer::pem_file_iter(path)
                .and_then(Iterator::collect)
                .map_err(|error| format!("sslrootcert cannot be read: {error}"))?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(certificates);
        if store.is_empty() {
            let place = if roots.is_some() { "sslrootcert" } else { "the system's store" };
            return Err(format!("{place} holds no certificate of an authority"));
        }
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(store)
            .with_no_client_auth();
        let host = ServerName::try_from(host.to_owned()).map_err(|error| error.to_string())?;
        Ok(Self { config: Arc::new(config), host })
    }

    pub(crate) fn wrap(&self, socket: Socket) -> io::Result<Box<dyn Transport>> {
        let tls = ClientConnection::new(Arc::clone(&self.config), self.host.clone());
        Ok(Box::new(Stream { tls: tls.map_err(io::Error::other)?, socket }))
    }
}

/// Unlike rustls's own stream, it keeps the directions apart: a write that has to wait never holds
/// up a read.
struct Stream {
    tls: ClientConnection,
    socket: Socket,
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.tls.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
            if self.tls.read_tls(&mut self.socket)? == 0 {
                return Ok(0);
            }
            self.tls
                .process_new_packets()
                .map_err(|error| io::Error::other(format!("TLS failed: {error}")))?;
        }
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        match self.tls.writer().write(bytes)? {
            0 => Err(ErrorKind::WouldBlock.into()),
            count => Ok(count),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.tls.wants_write() {
            if self.tls.write_tls(&mut self.socket)? == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
        }
        Ok(())
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // A courtesy that keeps the broker's log quiet; the socket closes either way.
        self.tls.send_close_notify();
        let _ = self.flush();
    }
}
