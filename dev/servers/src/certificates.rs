use std::path::PathBuf;

use crate::Settings;
use crate::folder::Folder;

/// PEM files made for one server. Its certificate names `127.0.0.1` and `localhost`.
#[derive(Clone, Debug)]
pub struct Certificates {
    /// The authority that signed the server's certificate.
    pub ca: PathBuf,
    /// An authority that did not.
    pub wrong_ca: PathBuf,
    /// The certificate of the account `certified`, signed by [`ca`](Self::ca).
    pub client_certificate: PathBuf,
    /// Its key.
    pub client_key: PathBuf,
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
}

impl Certificates {
    pub(crate) const MYSQL_ACCOUNT: &str =
        "CREATE USER certified REQUIRE X509; GRANT ALL ON *.* TO certified";

    /// Makes the certificates that `settings` ask of MariaDB or MySQL, and names them there.
    pub(crate) fn for_mysql(folder: &Folder, settings: &mut Settings) -> Option<Self> {
        let tls = (settings.tls || settings.client_certificates).then(|| Self::generate(folder))?;
        *settings = settings
            .clone()
            .set("require_secure_transport", if settings.tls { "ON" } else { "OFF" })
            .set("ssl_ca", tls.ca.display())
            .set("ssl_cert", tls.certificate.display())
            .set("ssl_key", tls.key.display());
        Some(tls)
    }

    pub(crate) fn generate(folder: &Folder) -> Self {
        let make = |name: &str, more: &str| {
            let args = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 \
                 -subj /CN={name} -keyout {name}.key -out {name}.pem {more}"
            );
            folder.run(folder.command("openssl").args(args.split_whitespace()));
            folder.path().join(format!("{name}.pem"))
        };
        Self {
            ca: make("ca", ""),
            wrong_ca: make("wrong-ca", ""),
            client_certificate: make(
                "certified",
                "-CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE",
            ),
            client_key: folder.path().join("certified.key"),
            certificate: make(
                "server",
                "-CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE \
                 -addext subjectAltName=IP:127.0.0.1,DNS:localhost",
            ),
            key: folder.path().join("server.key"),
        }
    }
}
