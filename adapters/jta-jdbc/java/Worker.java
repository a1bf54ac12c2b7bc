package jta.jdbc;

import java.sql.SQLException;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.RejectedExecutionException;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicBoolean;
import javax.transaction.xa.XAException;

/** The thread of one connection. It carries out that connection's requests in their order. */
final class Worker {
    private static final long CANCEL_INTERVAL_MILLIS = 100;
    /** A call that outlasts this many cancellations has its connection aborted. */
    private static final int CANCELLATIONS = 20;
    /** Embedded Derby always heeds an interrupt, so only a busy machine makes it slow. */
    private static final int INTERRUPTS = 200;

    private static final long CLOSE_LIMIT_MILLIS = 30_000;

    private final Bridge bridge;
    private final Runnable whenGone;
    private final ExecutorService thread = Executors.newSingleThreadExecutor();
    private final AtomicBoolean closing = new AtomicBoolean();

    private volatile Driver driver;
    private volatile Statements statements;
    private volatile Session session;
    private boolean replica;

    Worker(Bridge bridge, Runnable whenGone) {
        this.bridge = bridge;
        this.whenGone = whenGone;
    }

    /** Never waits. */
    void accept(Request request) {
        if (request.operation == Request.Operation.CLOSE) {
            close();
        } else if (request.operation == Request.Operation.INTERRUPT) {
            interrupt(request);
        } else if (!submit(() -> answer(request))) {
            bridge.send(request, null, Reply.of(Failure.closed()));
        }
    }

    /** Stops the running statement, drops the requests that wait, and closes. Never waits. */
    void close() {
        if (!closing.getAndSet(true)) {
            Bridge.BACKGROUND.execute(
                    () -> {
                        stopAndClose();
                        submit(whenGone);
                        thread.shutdown();
                    });
        }
    }

    private boolean submit(Runnable task) {
        try {
            thread.execute(task);
            return true;
        } catch (RejectedExecutionException closed) {
            return false;
        }
    }

    private void interrupt(Request request) {
        boolean concerned = session != null && session.interrupt(request.readXid());
        Bridge.BACKGROUND.execute(
                () -> {
                    Reply reply = new Reply();
                    if (concerned && !stopAndClose()) {
                        reply = Reply.of(Failure.lost("the driver cannot stop its call"));
                    }
                    bridge.send(request, session, reply);
                });
    }

    /** Returns whether the session has closed. If not, it does so when the driver lets it. */
    private boolean stopAndClose() {
        CountDownLatch reached = new CountDownLatch(1);
        CountDownLatch done = new CountDownLatch(1);
        Runnable task =
                () -> {
                    reached.countDown();
                    if (session != null) {
                        session.close();
                    } else if (driver != null) {
                        driver.close();
                    }
                    done.countDown();
                };
        if (!submit(task)) {
            return false;
        }
        boolean heeds = driver != null && driver.product.isStoppedByThreadInterrupt();
        int rounds = heeds ? INTERRUPTS : CANCELLATIONS;
        // A driver ignores a cancellation that comes just before its statement begins.
        for (int round = 0; round < rounds && reached.getCount() > 0; round++) {
            if (statements != null) {
                statements.cancel();
            }
            await(reached, CANCEL_INTERVAL_MILLIS);
        }
        if (reached.getCount() == 0 && await(done, CLOSE_LIMIT_MILLIS)) {
            return true;
        }
        if (driver != null) {
            Bridge.BACKGROUND.execute(driver::abort);
        }
        return false;
    }

    private static boolean await(CountDownLatch latch, long millis) {
        try {
            return latch.await(millis, TimeUnit.MILLISECONDS);
        } catch (InterruptedException unexpected) {
            return false;
        }
    }

    private void answer(Request request) {
        Reply reply;
        try {
            if (closing.get()) {
                throw Failure.closed();
            }
            reply = perform(request).requireFit();
        } catch (Failure failure) {
            reply = Reply.of(failure);
        } catch (RuntimeException | Error unexpected) {
            close();
            reply = Reply.of(Failure.of(unexpected, XAException.XAER_RMFAIL));
        }
        bridge.send(request, closing.get() ? null : session, reply);
    }

    private Reply perform(Request request) throws Failure {
        switch (request.operation) {
            case OPEN:
                return open(request);
            case PING:
                ping();
                break;
            case CHECK:
                return Fitness.check(driver);
            case START:
                session.start(request.readXid(), request.readInt());
                break;
            case END:
                session.end(request.readXid(), request.readInt());
                break;
            case PREPARE:
                return new Reply().putInt(session.prepare(request.readXid()));
            case COMMIT:
                session.commit(request.readXid(), request.readBoolean());
                break;
            case ROLLBACK:
                session.rollback(request.readXid());
                break;
            case FORGET:
                session.forget(request.readXid());
                break;
            case RECOVER:
                return new Reply().putXids(session.recover(request.readInt()));
            case GET_TIMEOUT:
                return new Reply().putInt(session.timeout());
            case SET_TIMEOUT:
                return new Reply().putBoolean(session.setTimeout(request.readInt()));
            case BEGIN_LOCAL:
                session.beginLocal(request.readLong());
                break;
            case END_LOCAL:
                session.endLocal(request.readLong(), request.readBoolean());
                break;
            case CLOSE_CURSOR:
                statements.closeCursor(request.readLong());
                break;
            default:
                return work(request);
        }
        return new Reply();
    }

    private Reply work(Request request) throws Failure {
        long owner = request.readLong();
        if (request.operation == Request.Operation.FETCH) {
            return session.work(owner, "", () -> statements.fetch(request.readLong()));
        }
        String sql = request.readText();
        return session.work(owner, sql, () -> statements.run(sql, request));
    }

    private Reply open(Request request) throws Failure {
        Settings settings = new Settings(request);
        driver = DataSources.connect(settings, closing::get);
        statements = new Statements(driver, settings.statementTimeoutSeconds);
        if (settings.direct) {
            session = new DirectSession(driver);
        } else {
            session = new CheckedSession(driver, statements);
        }
        if (settings.isolation != Settings.DEFAULT_ISOLATION) {
            driver.run(resource -> driver.connection.setTransactionIsolation(settings.isolation));
        }
        replica = driver.ask(resource -> Identity.isReplica(driver));
        String identity = Identity.of(driver, settings);
        return new Reply().putText(driver.product.name).putText(identity).putBoolean(replica);
    }

    private void ping() throws Failure {
        try {
            if (driver.connection.isValid(0) && Identity.isReplica(driver) == replica) {
                return;
            }
        } catch (SQLException invalid) {
            // That is an answer too.
        }
        session.close();
        throw Failure.lost("the database does not answer, or has changed its role");
    }
}
