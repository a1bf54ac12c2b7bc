package jta.jdbc;

import java.util.Arrays;
import javax.transaction.xa.Xid;

/** An XID that equals any other with the same three parts, since some drivers compare with it. */
final class BranchId implements Xid {
    private final int formatId;
    private final byte[] transaction;
    private final byte[] qualifier;

    BranchId(int formatId, byte[] transaction, byte[] qualifier) {
        this.formatId = formatId;
        this.transaction = transaction == null ? new byte[0] : transaction;
        this.qualifier = qualifier == null ? new byte[0] : qualifier;
    }

    static BranchId of(Xid xid) {
        return new BranchId(
                xid.getFormatId(), xid.getGlobalTransactionId(), xid.getBranchQualifier());
    }

    boolean isNull() {
        return formatId == -1;
    }

    @Override
    public int getFormatId() {
        return formatId;
    }

    @Override
    public byte[] getGlobalTransactionId() {
        return transaction.clone();
    }

    @Override
    public byte[] getBranchQualifier() {
        return qualifier.clone();
    }

    @Override
    public boolean equals(Object other) {
        if (!(other instanceof Xid)) {
            return false;
        }
        BranchId that = of((Xid) other);
        return formatId == that.formatId
                && Arrays.equals(transaction, that.transaction)
                && Arrays.equals(qualifier, that.qualifier);
    }

    @Override
    public int hashCode() {
        return 31 * Arrays.hashCode(transaction) + Arrays.hashCode(qualifier);
    }

    /** As jta prints an XID. Drivers put this into their messages. */
    @Override
    public String toString() {
        return formatId + ":" + hex(transaction) + ":" + hex(qualifier);
    }

    private static String hex(byte[] bytes) {
        StringBuilder text = new StringBuilder();
        for (byte value : bytes) {
            text.append(Character.forDigit(value >> 4 & 15, 16));
            text.append(Character.forDigit(value & 15, 16));
        }
        return text.toString();
    }
}
