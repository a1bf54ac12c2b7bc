//! TLS through rustls. The certificate and the host's name are always verified.

use std::io;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, InvalidMessage, RootCertStore, StreamOwned};

use super::socket::{Socket, Stream};

pub(super) struct Tls {
    config: Arc<ClientConfig>,
    host: ServerName<'static>,
}

impl Tls {
    /// Trusts the authorities in the PEM file `roots` or, without one, those of the system.
    pub(super) fn new(host: &str, roots: Option<&str>) -> Result<Self, String> {
        let (place, certificates) = match roots {
            Some(path) => {
                let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
                ("sslrootcert", read.map_err(|e| format!("sslrootcert cannot be read: {e}"))?)
            }
            None => ("the system's store", rustls_native_certs::load_native_certs().certs),
        };
        let mut store = RootCertStore::empty();
        if store.add_parsable_certificates(certificates).0 == 0 {
            return Err(format!("{place} holds no certificate of an authority"));
        }
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds anywhere")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let versions = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?;
        Ok(Self {
            config: Arc::new(versions.with_root_certificates(store).with_no_client_auth()),
            host: ServerName::try_from(host.to_owned()).map_err(|error| error.to_string())?,
        })
    }

    pub(super) fn wrap(&self, socket: Socket) -> io::Result<Box<dyn Stream>> {
        let tls = ClientConnection::new(self.config.clone(), self.host.clone());
        Ok(Box::new(StreamOwned::new(tls.map_err(io::Error::other)?, socket)))
    }
}

/// Names the usual cause of bytes that are no TLS record.
pub(super) fn explain(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType)) => {
            io::Error::new(error.kind(), "the server does not speak TLS on that port")
        }
        _ => error,
    }
}

impl Stream for StreamOwned<ClientConnection, Socket> {
    fn socket(&mut self) -> &mut Socket {
        &mut self.sock
    }
}
