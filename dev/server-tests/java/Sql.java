import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.ResultSet;
import java.sql.SQLException;
import java.sql.Statement;
import java.util.StringJoiner;

/** Prints the rows of queries through plain JDBC: one a line, with tabs between columns. */
public final class Sql {
    private Sql() {}

    /** Takes a URL, and then the queries. */
    public static void main(String[] arguments) throws SQLException {
        try (Connection connection = DriverManager.getConnection(arguments[0]);
                Statement statement = connection.createStatement()) {
            for (int query = 1; query < arguments.length; query++) {
                ResultSet rows = statement.executeQuery(arguments[query]);
                while (rows.next()) {
                    StringJoiner line = new StringJoiner("\t");
                    for (int column = 1; column <= rows.getMetaData().getColumnCount(); column++) {
                        line.add(rows.getString(column));
                    }
                    System.out.println(line);
                }
            }
        }
    }
}
