//! Looking at a broker without changing it, and what can be seen of its store.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use jta_activemq::{ActiveMqSource, AsyncActiveMqSource, Error, Message};
use jta_servers::ActiveMq;
use jta_xa::{AsyncXaDataSource, Flags, XaCode, XaConnection, XaDataSource, XaResource};

use crate::broker::*;

/// It notes each queue that it creates, and turns every message into a non-persistent one.
const FORGETFUL: &str = r##"<beans xmlns="http://www.springframework.org/schema/beans">
  <broker xmlns="http://activemq.apache.org/schema/core" useJmx="false" dataDirectory="data">
    <plugins>
      <loggingBrokerPlugin logInternalEvents="true"/>
      <forcePersistencyModeBrokerPlugin persistenceFlag="false"/>
    </plugins>
    <transportConnectors>
      <transportConnector uri="tcp://127.0.0.1:#{systemProperties['jta.port']}"/>
    </transportConnectors>
  </broker>
</beans>
"##;

#[tokio::test]
async fn an_inspection_creates_no_identity_and_fails_a_broker_that_stores_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("broker.xml");
    fs::write(&config, FORGETFUL).unwrap();
    for path in [folder.path(), &config] {
        fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
    }
    let broker = ActiveMq::start_with(&format!("xbean:file:{}?validate=false", config.display()));
    let has_queue = || broker.log().contains("Adding destination: Queue:jta.identity");
    let source = ActiveMqSource::new(url(broker.port(), "")).unwrap();
    let inspecting = source.clone().for_inspection();
    let async_inspecting =
        AsyncActiveMqSource::new(url(broker.port(), "")).unwrap().for_inspection();

    inspecting.check().unwrap();
    async_inspecting.check().await.unwrap();
    let info = inspecting.connect().unwrap().info().clone();
    assert_eq!((info.identity(), info.is_replica()), ("activemq:unassigned", true));
    assert!(!has_queue());

    source.check().expect("an ordinary source only warns");
    assert!(has_queue());
    assert_eq!(inspecting.connect().unwrap().info(), source.connect().unwrap().info());
    for error in [inspecting.check().unwrap_err(), async_inspecting.check().await.unwrap_err()] {
        assert!(error.to_string().contains("forcePersistencyModeBrokerPlugin"), "{error}");
    }
}

#[test]
fn a_connection_for_inspection_lists_branches_and_refuses_all_that_writes() {
    let (worker, queue) = (connect(), fresh_queue());
    let xid = prepared(&worker, |client| send(client, &queue, "m"));
    let source = ActiveMqSource::new(url(ActiveMq::shared().port(), "")).unwrap().for_inspection();
    source.check().unwrap();
    let connection = source.connect().unwrap();
    connection.ping().unwrap();
    assert_eq!(code(connection.start(&fresh_xid(), Flags::NONE)), XaCode::PROTO);
    assert_eq!(code(connection.commit(&xid, false)), XaCode::PROTO);
    assert_eq!(code(connection.rollback(&xid)), XaCode::PROTO);
    let client = client(&connection);
    assert!(matches!(client.send(&queue, &Message::text("x")), Err(Error::Transaction(_))));
    assert!(matches!(client.receive(&queue, NOW), Err(Error::Transaction(_))));
    assert!(matches!(client.browse(&queue, 1), Err(Error::Transaction(_))));
    assert!(is_listed(&connection, &xid));
    worker.rollback(&xid).unwrap();
}
