package jta.jdbc;

import java.sql.SQLException;
import java.util.ArrayList;
import java.util.List;

/** What keeps a database from two-phase commit, and what makes it lose work in a crash. */
final class Fitness {
    private final Driver driver;
    private final List<String> faults = new ArrayList<>();
    private final List<String> risks = new ArrayList<>();

    private Fitness(Driver driver) {
        this.driver = driver;
    }

    static Reply check(Driver driver) throws Failure {
        Fitness fitness = new Fitness(driver);
        driver.run(resource -> fitness.examine());
        return new Reply().putTexts(fitness.faults).putTexts(fitness.risks);
    }

    private void examine() throws SQLException {
        if (Identity.isReplica(driver)) {
            faults.add("it is a replica or read-only: connect to the primary");
        }
        switch (driver.product.family) {
            case DERBY:
                if ("test".equalsIgnoreCase(System.getProperty("derby.system.durability"))) {
                    risks.add("derby.system.durability is test, so nothing is flushed: unset it");
                }
                if (driver.connection.getMetaData().getURL().matches("(.*[:/])?memory:.*")) {
                    risks.add("the database is in memory, and ends with its JVM");
                }
                break;
            case H2:
                risks.add("H2 rolls a prepared branch back when its connection closes");
                break;
            case HSQLDB:
                risks.add("HSQLDB loses a prepared branch when its connection or its JVM ends");
                break;
            case POSTGRESQL:
                examinePostgreSql();
                break;
            case MARIADB:
            case MYSQL:
                examineMySql();
                break;
            default:
                break;
        }
    }

    private void examinePostgreSql() throws SQLException {
        if ("0".equals(driver.value("SHOW max_prepared_transactions"))) {
            faults.add("max_prepared_transactions is 0: raise it, and restart the server");
        }
        for (String setting : List.of("fsync", "full_page_writes", "synchronous_commit")) {
            if ("off".equals(driver.value("SHOW " + setting))) {
                risks.add(setting + " is off: turn it on");
            }
        }
    }

    private void examineMySql() throws SQLException {
        if (!"1".equals(driver.value("SELECT @@global.innodb_flush_log_at_trx_commit"))) {
            risks.add("innodb_flush_log_at_trx_commit is not 1: set it to 1");
        }
        if (!"0".equals(driver.value("SELECT @@global.log_bin"))) {
            risks.add(
                    "with the binary log on, some versions acknowledge an XA commit before it is"
                            + " durable: use jta-mysql, which allows for that");
        }
    }
}
