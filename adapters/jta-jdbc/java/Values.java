package jta.jdbc;

import static java.time.format.DateTimeFormatter.ISO_LOCAL_DATE;
import static java.time.format.DateTimeFormatter.ISO_LOCAL_DATE_TIME;
import static java.time.format.DateTimeFormatter.ISO_LOCAL_TIME;
import static java.time.format.DateTimeFormatter.ISO_OFFSET_DATE_TIME;

import java.math.BigDecimal;
import java.math.BigInteger;
import java.sql.PreparedStatement;
import java.sql.ResultSet;
import java.sql.ResultSetMetaData;
import java.sql.SQLException;
import java.sql.Types;
import java.time.DateTimeException;
import java.time.LocalDate;
import java.time.LocalDateTime;
import java.time.LocalTime;
import java.time.OffsetDateTime;
import java.time.format.DateTimeFormatter;
import java.time.temporal.Temporal;

/** Binds parameters and reads columns. */
final class Values {
    /** In the order of {@code Value} in value.rs. */
    private enum Tag {
        NULL,
        BOOLEAN,
        INTEGER,
        FLOAT,
        DECIMAL,
        TEXT,
        BYTES,
        DATE,
        TIME,
        TIMESTAMP,
        TIMESTAMP_WITH_OFFSET
    }

    private final Times times;

    Values(Product product) {
        times = new Times(product);
    }

    void bind(PreparedStatement statement, Request request) throws SQLException, Failure {
        int count = request.readInt();
        for (int index = 1; index <= count; index++) {
            Tag tag = Tag.values()[request.readByte()];
            try {
                bind(statement, index, tag, request);
            } catch (NumberFormatException | DateTimeException malformed) {
                throw Failure.invalid("parameter " + index + " is no well-formed " + tag);
            }
        }
    }

    private void bind(PreparedStatement statement, int index, Tag tag, Request request)
            throws SQLException {
        switch (tag) {
            case NULL:
                bindNull(statement, index);
                break;
            case BOOLEAN:
                statement.setBoolean(index, request.readBoolean());
                break;
            case INTEGER:
                statement.setLong(index, request.readLong());
                break;
            case FLOAT:
                statement.setDouble(index, Double.longBitsToDouble(request.readLong()));
                break;
            case DECIMAL:
                statement.setBigDecimal(index, new BigDecimal(request.readText()));
                break;
            case TEXT:
                statement.setString(index, request.readText());
                break;
            case BYTES:
                statement.setBytes(index, request.readBytes());
                break;
            case DATE:
                times.bind(statement, index, LocalDate.parse(request.readText()));
                break;
            case TIME:
                times.bind(statement, index, LocalTime.parse(request.readText()));
                break;
            case TIMESTAMP:
                times.bind(statement, index, LocalDateTime.parse(withT(request.readText())));
                break;
            default:
                statement.setObject(index, OffsetDateTime.parse(withT(request.readText())));
        }
    }

    private static void bindNull(PreparedStatement statement, int index) throws SQLException {
        try {
            statement.setNull(index, Types.NULL);
        } catch (SQLException wantsTheType) {
            statement.setNull(index, statement.getParameterMetaData().getParameterType(index));
        }
    }

    private static String withT(String timestamp) {
        return timestamp.replaceFirst(" ", "T");
    }

    /** Corrects the types that pgjdbc and MariaDB's driver report loosely. */
    static int typeOf(ResultSetMetaData columns, int column) throws SQLException {
        int type = columns.getColumnType(column);
        if (type != Types.TIMESTAMP && type != Types.TIME && type != Types.DATE) {
            return type;
        }
        switch (columns.getColumnTypeName(column)) {
            case "timestamptz":
                return Types.TIMESTAMP_WITH_TIMEZONE;
            case "timetz":
            case "YEAR":
                return Types.OTHER;
            default:
                return type;
        }
    }

    void read(ResultSet rows, int column, int type, Reply reply) throws SQLException {
        switch (type) {
            case Types.BIT:
            case Types.BOOLEAN:
            case Types.TINYINT:
            case Types.SMALLINT:
            case Types.INTEGER:
            case Types.BIGINT:
            case Types.REAL:
            case Types.FLOAT:
            case Types.DOUBLE:
            case Types.NUMERIC:
            case Types.DECIMAL:
                readScalar(rows, column, reply);
                break;
            case Types.BINARY:
            case Types.VARBINARY:
            case Types.LONGVARBINARY:
            case Types.BLOB:
                putBytes(rows.getBytes(column), reply);
                break;
            case Types.DATE:
                putTime(Tag.DATE, ISO_LOCAL_DATE, times.date(rows, column), reply);
                break;
            case Types.TIME:
                putTime(Tag.TIME, ISO_LOCAL_TIME, times.time(rows, column), reply);
                break;
            case Types.TIMESTAMP:
                putTime(Tag.TIMESTAMP, ISO_LOCAL_DATE_TIME, times.timestamp(rows, column), reply);
                break;
            case Types.TIMESTAMP_WITH_TIMEZONE:
                OffsetDateTime time = rows.getObject(column, OffsetDateTime.class);
                putTime(Tag.TIMESTAMP_WITH_OFFSET, ISO_OFFSET_DATE_TIME, time, reply);
                break;
            default:
                putText(Tag.TEXT, rows.getString(column), reply);
        }
    }

    /** The class tells what the type does not, such as that a BIGINT is unsigned. */
    private static void readScalar(ResultSet rows, int column, Reply reply) throws SQLException {
        Object value = rows.getObject(column);
        if (value instanceof Boolean) {
            reply.putByte(Tag.BOOLEAN.ordinal()).putBoolean((Boolean) value);
        } else if (value instanceof BigDecimal) {
            putText(Tag.DECIMAL, ((BigDecimal) value).toPlainString(), reply);
        } else if (value instanceof BigInteger) {
            putText(Tag.DECIMAL, value.toString(), reply);
        } else if (value instanceof Double || value instanceof Float) {
            long bits = Double.doubleToRawLongBits(((Number) value).doubleValue());
            reply.putByte(Tag.FLOAT.ordinal()).putLong(bits);
        } else if (value instanceof Number) {
            reply.putByte(Tag.INTEGER.ordinal()).putLong(((Number) value).longValue());
        } else if (value instanceof byte[]) {
            putBytes((byte[]) value, reply);
        } else {
            putText(Tag.TEXT, value == null ? null : value.toString(), reply);
        }
    }

    private static void putTime(Tag tag, DateTimeFormatter format, Temporal time, Reply reply) {
        putText(tag, time == null ? null : format.format(time), reply);
    }

    private static void putText(Tag tag, String text, Reply reply) {
        if (text == null) {
            reply.putByte(Tag.NULL.ordinal());
        } else {
            reply.putByte(tag.ordinal()).putText(text);
        }
    }

    private static void putBytes(byte[] bytes, Reply reply) {
        if (bytes == null) {
            reply.putByte(Tag.NULL.ordinal());
        } else {
            reply.putByte(Tag.BYTES.ordinal()).putBytes(bytes);
        }
    }
}
