package jta.jdbc;

import java.io.DataInputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;

/** One frame from the Rust process. Its fields are read in the order in which they were written. */
final class Request {
    /** In the order of {@code Operation} in frame.rs. */
    enum Operation {
        HEARTBEAT,
        OPEN,
        CLOSE,
        INTERRUPT,
        PING,
        CHECK,
        START,
        END,
        PREPARE,
        COMMIT,
        ROLLBACK,
        FORGET,
        RECOVER,
        GET_TIMEOUT,
        SET_TIMEOUT,
        EXECUTE,
        EXECUTE_BATCH,
        QUERY,
        FETCH,
        CLOSE_CURSOR,
        BEGIN_LOCAL,
        END_LOCAL
    }

    final long call;
    final long connection;
    final Operation operation;
    private final ByteBuffer fields;

    private Request(ByteBuffer frame) {
        call = frame.getLong();
        connection = frame.getLong();
        operation = Operation.values()[frame.get()];
        fields = frame;
    }

    static Request read(DataInputStream input) throws IOException {
        byte[] frame = new byte[input.readInt()];
        input.readFully(frame);
        return new Request(ByteBuffer.wrap(frame));
    }

    byte readByte() {
        return fields.get();
    }

    boolean readBoolean() {
        return fields.get() != 0;
    }

    int readInt() {
        return fields.getInt();
    }

    long readLong() {
        return fields.getLong();
    }

    byte[] readBytes() {
        byte[] bytes = new byte[readInt()];
        fields.get(bytes);
        return bytes;
    }

    String readText() {
        return new String(readBytes(), StandardCharsets.UTF_8);
    }

    /** Returns null for a text that is absent. */
    String readOptionalText() {
        return readBoolean() ? readText() : null;
    }

    BranchId readXid() {
        return new BranchId(readInt(), readBytes(), readBytes());
    }
}
