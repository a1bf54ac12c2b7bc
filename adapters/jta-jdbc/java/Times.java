package jta.jdbc;

import java.sql.Date;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Time;
import java.sql.Timestamp;
import java.sql.Types;
import java.time.Instant;
import java.time.LocalDate;
import java.time.LocalDateTime;
import java.time.LocalTime;
import java.time.ZoneOffset;
import java.time.format.DateTimeFormatter;
import java.util.Calendar;
import java.util.GregorianCalendar;
import java.util.TimeZone;

/**
 * Passes dates and times that have no zone, so that the JVM's zone does not change them.
 *
 * <p>Derby knows no java.time, and takes a calendar. pgjdbc, HSQLDB and MariaDB's driver convert
 * java.time through the JVM's zone, which skips an hour each spring, and so they get text.
 */
final class Times {
    private final boolean derby;
    private final boolean hsqldb;
    private final boolean postgres;
    private final boolean mysql;

    Times(Product product) {
        derby = product.family == Product.Family.DERBY;
        hsqldb = product.family == Product.Family.HSQLDB;
        postgres = product.family == Product.Family.POSTGRESQL;
        mysql = product.isMySqlOrMariaDb();
    }

    void bind(PreparedStatement statement, int index, LocalDate date) throws SQLException {
        if (derby) {
            statement.setDate(index, new Date(instant(date.atStartOfDay()).toEpochMilli()), utc());
        } else if (hsqldb) {
            statement.setString(index, date.toString());
        } else {
            statement.setObject(index, date);
        }
    }

    void bind(PreparedStatement statement, int index, LocalTime time) throws SQLException {
        if (derby) {
            long millis = instant(time.atDate(LocalDate.EPOCH)).toEpochMilli();
            statement.setTime(index, new Time(millis), utc());
        } else if (hsqldb) {
            statement.setString(index, DateTimeFormatter.ISO_LOCAL_TIME.format(time));
        } else {
            statement.setObject(index, time);
        }
    }

    void bind(PreparedStatement statement, int index, LocalDateTime time) throws SQLException {
        String text = DateTimeFormatter.ISO_LOCAL_DATE_TIME.format(time).replace('T', ' ');
        if (derby) {
            statement.setTimestamp(index, Timestamp.from(instant(time)), utc());
        } else if (postgres) {
            statement.setObject(index, text, Types.OTHER);
        } else if (hsqldb || mysql) {
            statement.setString(index, text);
        } else {
            statement.setObject(index, time);
        }
    }

    /** Returns null for NULL, as the next two methods do. */
    LocalDate date(ResultSet rows, int column) throws SQLException {
        if (derby) {
            Date date = rows.getDate(column, utc());
            return date == null ? null : inUtc(date).toLocalDate();
        } else if (hsqldb) {
            String text = rows.getString(column);
            return text == null ? null : LocalDate.parse(text);
        }
        return rows.getObject(column, LocalDate.class);
    }

    LocalTime time(ResultSet rows, int column) throws SQLException {
        if (derby) {
            Time time = rows.getTime(column, utc());
            return time == null ? null : inUtc(time).toLocalTime();
        } else if (hsqldb) {
            String text = rows.getString(column);
            return text == null ? null : LocalTime.parse(text.length() == 7 ? "0" + text : text);
        }
        return rows.getObject(column, LocalTime.class);
    }

    LocalDateTime timestamp(ResultSet rows, int column) throws SQLException {
        if (derby || mysql) {
            Timestamp time = rows.getTimestamp(column, utc());
            return time == null ? null : inUtc(time).withNano(time.getNanos());
        } else if (hsqldb) {
            String text = rows.getString(column);
            return text == null ? null : LocalDateTime.parse(text.replace(' ', 'T'));
        }
        return rows.getObject(column, LocalDateTime.class);
    }

    /** UTC skips no hour, and java.time has no Julian dates. */
    private static Calendar utc() {
        GregorianCalendar calendar = new GregorianCalendar(TimeZone.getTimeZone("UTC"));
        calendar.setGregorianChange(new java.util.Date(Long.MIN_VALUE));
        return calendar;
    }

    private static Instant instant(LocalDateTime time) {
        return time.toInstant(ZoneOffset.UTC);
    }

    private static LocalDateTime inUtc(java.util.Date date) {
        return LocalDateTime.ofInstant(Instant.ofEpochMilli(date.getTime()), ZoneOffset.UTC);
    }
}
