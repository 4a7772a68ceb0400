import java.sql.*;

/** Logs in with the driver's defaults, and prints the answer to one statement. */
class Login {
    public static void main(String[] arguments) throws Exception {
        try (Connection connection = DriverManager.getConnection(arguments[0])) {
            ResultSet rows = connection.createStatement().executeQuery(arguments[1]);
            rows.next();
            System.out.println(rows.getString(1));
        }
    }
}
