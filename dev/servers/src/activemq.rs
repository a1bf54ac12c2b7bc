use std::fs;
use std::ops::Deref;
use std::sync::OnceLock;

use rustix::process::Signal;

use crate::Server;
use crate::folder::Folder;
use crate::server::Program;

/// Has the broker say when it is up, and why if it is not.
const LOGGING: &str = "log4j.rootLogger=INFO, out
log4j.appender.out=org.apache.log4j.ConsoleAppender
log4j.appender.out.layout=org.apache.log4j.SimpleLayout
";

/// The configuration that docs/activemq.md requires. `{queues}` stands for their elements.
const DECLARING: &str = r##"<beans xmlns="http://www.springframework.org/schema/beans">
  <broker xmlns="http://activemq.apache.org/schema/core" useJmx="false" dataDirectory="data">
    <destinationPolicy>
      <policyMap>
        <policyEntries>
          <policyEntry queue=">" expireMessagesPeriod="0"/>
        </policyEntries>
      </policyMap>
    </destinationPolicy>
    <destinations>{queues}</destinations>
    <transportConnectors>
      <transportConnector uri="tcp://127.0.0.1:#{systemProperties['jta.port']}"/>
    </transportConnectors>
  </broker>
</beans>
"##;

/// A private ActiveMQ broker that speaks OpenWire and keeps its messages on disk.
#[derive(Debug)]
pub struct ActiveMq {
    server: Server,
}

impl ActiveMq {
    /// The Java class path of the broker, which also holds its own client.
    pub const CLASS_PATH: &str = "/usr/share/activemq/lib/*:/usr/share/activemq/lib/optional/*";

    /// The broker that all tests of this process share. Do not crash or freeze it.
    pub fn shared() -> &'static Self {
        static SHARED: OnceLock<ActiveMq> = OnceLock::new();
        SHARED.get_or_init(Self::start)
    }

    /// Starts a broker with the default settings.
    pub fn start() -> Self {
        Self::start_with("broker:(tcp://127.0.0.1:{port})?useJmx=false&dataDirectory=data")
    }

    /// Starts a broker whose configuration declares these queues, so that it does not miscount
    /// them when it restarts with a prepared receive. The names go into XML as they are.
    pub fn start_declaring(queues: &[&str]) -> Self {
        let folder = Folder::new("activemq", "KILL");
        let queues: Vec<_> =
            queues.iter().map(|name| format!(r#"<queue physicalName="{name}"/>"#)).collect();
        let configuration = DECLARING.replace("{queues}", &queues.concat());
        fs::write(folder.path().join("broker.xml"), configuration).expect("configure the broker");
        Self::start_in(folder, "xbean:file:broker.xml?validate=false")
    }

    /// Starts a broker from its URI, in which `{port}` stands for the port. Relative paths lead
    /// into the broker's folder.
    pub fn start_with(uri: &str) -> Self {
        Self::start_in(Folder::new("activemq", "KILL"), uri)
    }

    fn start_in(folder: Folder, uri: &str) -> Self {
        fs::write(folder.path().join("log4j.properties"), LOGGING).expect("configure the log");
        let args = [
            "-Xmx256m",
            "-XX:TieredStopAtLevel=1",
            "-XX:+UseSerialGC",
            "-XX:-UsePerfData",
            "-Dlog4j.configuration=file:log4j.properties",
            "-Djta.port={port}",
            "-cp",
            Self::CLASS_PATH,
            "org.apache.activemq.console.command.ShellCommand",
            "start",
            uri,
        ];
        let program = Program {
            path: "java".into(),
            args: args.map(str::to_owned).into(),
            ready: "For help or more information",
            stop: Signal::KILL,
        };
        Self { server: Server::start(folder, program, None) }
    }

    /// `tcp://127.0.0.1:PORT`.
    pub fn url(&self) -> String {
        format!("tcp://127.0.0.1:{}", self.port())
    }
}

impl Deref for ActiveMq {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}
