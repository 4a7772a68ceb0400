import java.io.StringReader;
import java.sql.*;
import org.postgresql.PGConnection;

/** One node's share of the work that drivers.py describes. */
class Jdbc {
    public static void main(String[] arguments) throws Exception {
        int node = Integer.parseInt(arguments[0]);
        String url = "jdbc:postgresql://127.0.0.1:" + node + "/" + arguments[1] + "?user=postgres";
        try (Connection connection = DriverManager.getConnection(url)) {
            var insert = connection.prepareStatement("insert into item (node) values (?)", new String[] {"id"});
            insert.setInt(1, node);
            for (int i = 0; i < 10; i++) insert.executeUpdate();
            for (int i = 0; i < 40; i++) insert.addBatch();
            insert.executeBatch();
            expect(40, insert.getGeneratedKeys());
            expect(9, connection.getMetaData().getColumns(null, "public", "item", null));

            connection.setAutoCommit(false);
            var copy = connection.unwrap(PGConnection.class).getCopyAPI();
            copy.copyIn("copy item (node) from stdin", new StringReader((node + "\n").repeat(50)));
            Savepoint savepoint = connection.setSavepoint();
            insert.executeUpdate();
            connection.rollback(savepoint);
            Statement statement = connection.createStatement();
            statement.setFetchSize(7);
            expect(100, statement.executeQuery("select id from item where node = " + node));
            connection.commit();

            for (int counted = 0; counted < 20; ) {
                try {
                    statement.executeUpdate("update counter set n = n + 1");
                    connection.commit();
                    counted++;
                } catch (SQLException error) {
                    if (!"40001".equals(error.getSQLState())) throw error;
                    connection.rollback();
                }
            }
        }
    }

    static void expect(int count, ResultSet rows) throws SQLException {
        while (rows.next()) count--;
        if (count != 0) throw new AssertionError(count + " rows are missing");
    }
}
