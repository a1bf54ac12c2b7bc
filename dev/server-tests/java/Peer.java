import java.util.Arrays;
import java.util.List;
import java.util.Map;
import java.util.Objects;
import javax.jms.BytesMessage;
import javax.jms.JMSException;
import javax.jms.MapMessage;
import javax.jms.Message;
import javax.jms.MessageConsumer;
import javax.jms.MessageProducer;
import javax.jms.TextMessage;
import javax.jms.XASession;
import javax.transaction.xa.XAException;
import javax.transaction.xa.XAResource;
import javax.transaction.xa.Xid;
import org.apache.activemq.ActiveMQXAConnection;
import org.apache.activemq.ActiveMQXAConnectionFactory;
import org.apache.activemq.command.XATransactionId;

/** The broker's own client, as the other end of a queue: {@code Peer TASK URL QUEUE}. */
final class Peer {
    private static final String TEXT = "zero \0, \u00e9, \u6f22, \ud83e\udd80";
    private static final byte[] BYTES = {0, 1, -1};
    private static final Map<String, Object> PROPERTIES = Map.of(
            "bool", true, "byte", (byte) -2, "short", (short) -3, "int", -4, "long", Long.MIN_VALUE,
            "float", 1.5f, "double", -2.5, "string", TEXT, "big", "x".repeat(70_000),
            "nested", List.of(TEXT, Map.of("char", 'c')));

    private final ActiveMQXAConnection connection;
    private final String queue;

    private Peer(ActiveMQXAConnection connection, String queue) {
        this.connection = connection;
        this.queue = queue;
    }

    public static void main(String[] args) throws JMSException, XAException {
        var factory = new ActiveMQXAConnectionFactory(args[1]);
        var connection = (ActiveMQXAConnection) factory.createXAConnection();
        try {
            connection.start();
            var peer = new Peer(connection, args[2]);
            switch (args[0]) {
                case "send" -> peer.send();
                case "receive" -> peer.receive();
                case "nest" -> peer.nest();
                case "misuse" -> peer.misuse();
                default -> throw new IllegalArgumentException(args[0]);
            }
        } finally {
            connection.close();
        }
    }

    /** Leaves one message of each kind in a prepared branch, whose id is the queue's name. */
    private void send() throws JMSException, XAException {
        XASession session = connection.createXASession();
        MessageProducer producer = session.createProducer(session.createQueue(queue));
        session.getXAResource().start(xid(""), XAResource.TMNOFLAGS);
        for (boolean compressed : new boolean[] {false, true}) {
            connection.setUseCompression(compressed);
            TextMessage text = session.createTextMessage(TEXT);
            for (var property : PROPERTIES.entrySet()) {
                text.setObjectProperty(property.getKey(), property.getValue());
            }
            text.setJMSCorrelationID(TEXT);
            text.setJMSReplyTo(session.createTopic("replies"));
            text.setJMSType("kind");
            producer.send(text);
            System.out.println(text.getJMSMessageID());
            BytesMessage bytes = session.createBytesMessage();
            bytes.writeBytes(BYTES);
            producer.send(bytes);
        }
        producer.send(session.createMessage());
        MapMessage map = session.createMapMessage();
        map.setInt("one", 1);
        producer.send(map);
        producer.send(session.createTextMessage("half a pair: \ud83e"));
        session.getXAResource().end(xid(""), XAResource.TMSUCCESS);
        session.getXAResource().prepare(xid(""));
    }

    /** Commits the branch that is named for the queue, and checks the messages that it sent. */
    private void receive() throws JMSException, XAException {
        XASession session = connection.createXASession();
        XAResource resource = session.getXAResource();
        expect(true, isListed(resource, xid("")));
        resource.commit(xid(""), false);

        resource.start(xid("r"), XAResource.TMNOFLAGS);
        MessageConsumer consumer = session.createConsumer(session.createQueue(queue));
        TextMessage text = (TextMessage) consumer.receive(120_000);
        expect(TEXT, text.getText());
        expect(TEXT, text.getJMSCorrelationID());
        expect(Message.DEFAULT_DELIVERY_MODE, text.getJMSDeliveryMode());
        expect(Message.DEFAULT_PRIORITY, text.getJMSPriority());
        expect(true, Math.abs(System.currentTimeMillis() - text.getJMSTimestamp()) < 3_600_000);
        for (var property : PROPERTIES.entrySet()) {
            expect(property.getValue(), text.getObjectProperty(property.getKey()));
        }
        BytesMessage bytes = (BytesMessage) consumer.receive(120_000);
        byte[] body = new byte[(int) bytes.getBodyLength()];
        bytes.readBytes(body);
        expect(Arrays.toString(BYTES), Arrays.toString(body));
        resource.end(xid("r"), XAResource.TMSUCCESS);
        resource.commit(xid("r"), true);
    }

    /** Sends a message with a property that is nested 40 deep. */
    private void nest() throws JMSException, XAException {
        XASession session = connection.createXASession();
        Object value = "core";
        for (int depth = 0; depth < 40; depth++) {
            value = List.of(value);
        }
        Message message = session.createMessage();
        message.setObjectProperty("deep", value);
        work(session, xid(""), message);
        session.getXAResource().commit(xid(""), true);
    }

    /** Makes the calls that XA says a resource must refuse, and that this broker carries out. */
    private void misuse() throws JMSException, XAException {
        XASession first = connection.createXASession();
        XAResource resource = first.getXAResource();
        work(first, xid("merged"), first.createTextMessage("merged 1"));
        work(connection.createXASession(), xid("merged"), first.createTextMessage("merged 2"));
        resource.commit(xid("merged"), true);

        work(first, xid("forgotten"), first.createTextMessage("forgotten"));
        resource.prepare(xid("forgotten"));
        resource.forget(xid("forgotten"));
        expect(false, isListed(resource, xid("forgotten")));

        work(first, xid("twice"), first.createTextMessage("one phase"));
        resource.prepare(xid("twice"));
        expect(XAResource.XA_OK, resource.prepare(xid("twice")));
        resource.commit(xid("twice"), true);
    }

    private void work(XASession session, Xid xid, Message message) throws JMSException, XAException {
        session.getXAResource().start(xid, XAResource.TMNOFLAGS);
        session.createProducer(session.createQueue(queue)).send(message);
        session.getXAResource().end(xid, XAResource.TMSUCCESS);
    }

    private static boolean isListed(XAResource resource, Xid xid) throws XAException {
        return Arrays.asList(resource.recover(XAResource.TMSTARTRSCAN)).contains(xid);
    }

    private Xid xid(String qualifier) {
        var xid = new XATransactionId();
        xid.setFormatId(7);
        xid.setGlobalTransactionId(queue.getBytes());
        xid.setBranchQualifier(qualifier.getBytes());
        return xid;
    }

    private static void expect(Object expected, Object actual) {
        if (!Objects.equals(expected, actual)) {
            throw new AssertionError("expected " + expected + " but got " + actual);
        }
    }
}
