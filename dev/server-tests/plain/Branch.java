import java.nio.charset.StandardCharsets;
import javax.transaction.xa.Xid;

/** An XID that prints as its global id. The programs make one object for each. */
final class Branch implements Xid {
    private final String name;
    private final String qualifier;

    Branch(String name, String qualifier) {
        this.name = name;
        this.qualifier = qualifier;
    }

    static String nameOf(Xid xid) {
        return new String(xid.getGlobalTransactionId(), StandardCharsets.US_ASCII);
    }

    @Override
    public int getFormatId() {
        return 7;
    }

    @Override
    public byte[] getGlobalTransactionId() {
        return name.getBytes(StandardCharsets.US_ASCII);
    }

    @Override
    public byte[] getBranchQualifier() {
        return qualifier.getBytes(StandardCharsets.US_ASCII);
    }

    @Override
    public String toString() {
        return qualifier.isEmpty() ? name + " with an empty qualifier" : name;
    }
}
