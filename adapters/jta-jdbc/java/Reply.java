package jta.jdbc;

import java.io.ByteArrayOutputStream;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.Collection;
import javax.transaction.xa.Xid;

/** One frame for the Rust process: the state of the connection, and a result or a failure. */
final class Reply {
    /** The same as {@code MAX_FRAME_SIZE} in frame.rs. */
    private static final int MAX_FRAME_SIZE = 64 << 20;

    private static final int HEADER_SIZE = 18;

    private final ByteArrayOutputStream fields = new ByteArrayOutputStream();
    private boolean failed;

    static Reply of(Failure failure) {
        Reply reply = new Reply();
        reply.failed = true;
        return reply.putByte(failure.kind.ordinal())
                .putInt(failure.xaCode)
                .putText(failure.sqlState)
                .putInt(failure.vendorCode)
                .putText(failure.getMessage());
    }

    Reply putByte(int value) {
        fields.write(value);
        return this;
    }

    Reply putBoolean(boolean value) {
        return putByte(value ? 1 : 0);
    }

    Reply putInt(int value) {
        fields.writeBytes(ByteBuffer.allocate(Integer.BYTES).putInt(value).array());
        return this;
    }

    Reply putLong(long value) {
        fields.writeBytes(ByteBuffer.allocate(Long.BYTES).putLong(value).array());
        return this;
    }

    Reply putBytes(byte[] value) {
        putInt(value.length).fields.writeBytes(value);
        return this;
    }

    Reply putText(String value) {
        return putBytes(value.getBytes(StandardCharsets.UTF_8));
    }

    Reply putTexts(Collection<String> values) {
        putInt(values.size());
        values.forEach(this::putText);
        return this;
    }

    Reply putXids(Collection<? extends Xid> xids) {
        putInt(xids.size());
        for (Xid xid : xids) {
            putInt(xid.getFormatId());
            putBytes(xid.getGlobalTransactionId()).putBytes(xid.getBranchQualifier());
        }
        return this;
    }

    int size() {
        return fields.size();
    }

    Reply requireFit() throws Failure {
        if (HEADER_SIZE + size() > MAX_FRAME_SIZE) {
            throw Failure.invalid(
                    "the answer takes " + size() + " bytes, and the limit is " + MAX_FRAME_SIZE);
        }
        return this;
    }

    /** The session is null if the connection is not open. */
    byte[] toFrame(long call, Session session) {
        return ByteBuffer.allocate(Integer.BYTES + HEADER_SIZE + size())
                .putInt(HEADER_SIZE + size())
                .putLong(call)
                .put((byte) (session != null && session.isReusable() ? 1 : 0))
                .putLong(session == null ? Session.NO_BRANCH : session.association())
                .put((byte) (failed ? 1 : 0))
                .put(fields.toByteArray())
                .array();
    }
}
