package jta.jdbc;

import java.util.LinkedHashMap;
import java.util.Map;

/** What the Rust process says about a connection that it opens. */
final class Settings {
    static final int DEFAULT_ISOLATION = 0;

    final String className;
    final String url;
    /** Properties of the data source, with the user and the password. */
    final Map<String, String> properties = new LinkedHashMap<>();
    /** Null unless the user has named the data. */
    final String identity;

    final int isolation;
    final int loginTimeoutSeconds;
    final int statementTimeoutSeconds;
    /** Neither the database nor a table for its identity may be created. */
    final boolean inspecting;

    final boolean direct;

    Settings(Request request) {
        className = request.readText();
        url = request.readText();
        for (int left = request.readInt(); left > 0; left--) {
            properties.put(request.readText(), request.readText());
        }
        identity = request.readOptionalText();
        isolation = request.readInt();
        loginTimeoutSeconds = request.readInt();
        statementTimeoutSeconds = request.readInt();
        inspecting = request.readBoolean();
        direct = request.readBoolean();
    }
}
