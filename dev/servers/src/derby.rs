use std::ops::Deref;
use std::sync::OnceLock;

use rustix::process::Signal;

use crate::Server;
use crate::folder::Folder;
use crate::server::Program;

/// A private Derby network server, which asks for no password.
#[derive(Debug)]
pub struct Derby {
    server: Server,
}

impl Derby {
    /// The Java class path of its client.
    pub const CLIENT_CLASS_PATH: &str = "/usr/share/java/derbyclient.jar";

    /// The server that all tests of this process share. Do not crash or freeze it.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<Derby> = OnceLock::new();
        SHARED.get_or_init(Self::start)
    }

    /// Starts a server that looks for a deadlock after one second, in place of twenty.
    pub fn start() -> Self {
        let args = "-Xmx256m -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData \
                    -Dderby.locks.deadlockTimeout=1 \
                    -cp /usr/share/java/derby.jar:/usr/share/java/derbynet.jar \
                    org.apache.derby.drda.NetworkServerControl start -noSecurityManager \
                    -h 127.0.0.1 -p {port}";
        let program = Program {
            path: "java".into(),
            args: args.split(' ').map(str::to_owned).collect(),
            ready: "started and ready to accept connections",
            stop: Signal::KILL,
        };
        Self { server: Server::start(Folder::new("nobody", "KILL"), program, None) }
    }

    /// The URL of a database, which the first connection creates.
    pub fn url(&self, database: &str) -> String {
        format!("jdbc:derby://127.0.0.1:{}/{database};create=true", self.port())
    }
}

impl Deref for Derby {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}
