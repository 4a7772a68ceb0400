import java.io.ByteArrayInputStream;
import java.io.StringReader;
import java.sql.*;
import java.util.Arrays;
import java.util.Random;
import org.postgresql.PGConnection;

/** One node's share of the work that drivers.py describes. It also hands large objects to the next node. */
class Jdbc {
    public static void main(String[] arguments) throws Exception {
        int node = Integer.parseInt(arguments[0]);
        try (Connection connection = connect(arguments[0], arguments[1]);
                Connection next = connect(arguments[2], arguments[1])) {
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

            next.setAutoCommit(false);
            shareLargeObject(connection, next, node);
        }
    }

    static Connection connect(String port, String database) throws SQLException {
        return DriverManager.getConnection("jdbc:postgresql://127.0.0.1:" + port + "/" + database + "?user=postgres");
    }

    /** The driver does all this by fast-path calls. */
    static void shareLargeObject(Connection here, Connection there, int seed) throws SQLException {
        byte[] content = new byte[300_000], patch = {1, 2, 3};
        new Random(seed).nextBytes(content);
        var create = here.prepareStatement("select ?::oid");
        create.setBlob(1, new ByteArrayInputStream(content));
        ResultSet created = create.executeQuery();
        created.next();
        long oid = created.getLong(1);
        var objects = here.unwrap(PGConnection.class).getLargeObjectAPI();
        long spare = objects.createLO();
        here.commit();

        Blob blob = open(there, oid, content);
        blob.setBytes(2048, patch);
        blob.truncate(200_000);
        there.unwrap(PGConnection.class).getLargeObjectAPI().unlink(spare);
        there.commit();

        System.arraycopy(patch, 0, content, 2047, patch.length);
        open(here, oid, Arrays.copyOf(content, 200_000)).truncate(0);
        here.rollback();
    }

    static Blob open(Connection connection, long oid, byte[] expected) throws SQLException {
        ResultSet rows = connection.createStatement().executeQuery("select " + oid + "::oid");
        rows.next();
        Blob blob = rows.getBlob(1);
        if (!Arrays.equals(expected, blob.getBytes(1, (int) blob.length()))) throw new AssertionError(oid + " differs");
        return blob;
    }

    static void expect(int count, ResultSet rows) throws SQLException {
        while (rows.next()) count--;
        if (count != 0) throw new AssertionError(count + " rows are missing");
    }
}
