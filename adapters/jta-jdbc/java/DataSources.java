package jta.jdbc;

import static javax.transaction.xa.XAException.XAER_RMERR;
import static javax.transaction.xa.XAException.XAER_RMFAIL;

import java.io.File;
import java.lang.reflect.InvocationTargetException;
import java.lang.reflect.Method;
import java.sql.SQLException;
import java.util.ArrayList;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.concurrent.ConcurrentHashMap;
import java.util.concurrent.TimeUnit;
import java.util.function.BooleanSupplier;
import java.util.function.Function;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import javax.sql.XADataSource;

/** Makes a driver's XADataSource from a URL and properties, and connects with it. */
final class DataSources {
    private static final int MAX_KEPT = 256;
    private static final long LOCK_WAIT_SECONDS = 15;
    private static final long LOCK_RETRY_MILLIS = 50;

    /** For data sources that take no URL: host, port, database and attributes. */
    private static final Pattern ADDRESS =
            Pattern.compile(
                    "jdbc:[^:]+:(?://(\\[[^\\]]+\\]|[^:/;]+)(?::(\\d+))?/)?([^;]*)(?:;(.*))?",
                    Pattern.DOTALL);

    private static final Map<Class<?>, Function<String, Object>> PARSERS =
            Map.of(
                    int.class, Integer::valueOf,
                    Integer.class, Integer::valueOf,
                    long.class, Long::valueOf,
                    short.class, Short::valueOf,
                    boolean.class, DataSources::parseBoolean,
                    Boolean.class, DataSources::parseBoolean);

    /** Equal settings share a data source, since HSQLDB keeps its branches in that object. */
    private static final Map<List<Object>, XADataSource> KEPT = new ConcurrentHashMap<>();

    private DataSources() {}

    /** Waits for a JVM that is ending to let go of an embedded database. */
    static Driver connect(Settings settings, BooleanSupplier abandoned) throws Failure {
        XADataSource source = find(settings);
        long start = System.nanoTime();
        while (true) {
            try {
                return new Driver(source);
            } catch (SQLException error) {
                if (!isLocked(error)) {
                    // Derby's client reports a refused login as 08004.
                    String state = Failure.stateOf(error);
                    boolean lost = state.startsWith("08") && !state.equals("08004");
                    throw Failure.of(error, lost ? XAER_RMFAIL : XAER_RMERR);
                }
                long waited = TimeUnit.NANOSECONDS.toSeconds(System.nanoTime() - start);
                if (waited >= LOCK_WAIT_SECONDS || abandoned.getAsBoolean()) {
                    throw Failure.lost(
                            "another process has this embedded database open: "
                                    + Failure.describe(error));
                }
                Bridge.pause(LOCK_RETRY_MILLIS);
            }
        }
    }

    /** The states of Derby and H2, and the code of HSQLDB. */
    private static boolean isLocked(SQLException error) {
        for (Throwable link : Failure.chain(error)) {
            if (link instanceof SQLException) {
                SQLException cause = (SQLException) link;
                if (Failure.stateOf(cause).matches("XSDB6|90020") || cause.getErrorCode() == -451) {
                    return true;
                }
            }
        }
        return false;
    }

    private static XADataSource find(Settings settings) throws Failure {
        String url = settings.inspecting ? withoutCreation(settings.url) : settings.url;
        List<Object> key = List.of(settings.className, url, settings.properties);
        XADataSource source = KEPT.get(key);
        if (source == null) {
            if (KEPT.size() >= MAX_KEPT) {
                KEPT.clear();
            }
            XADataSource made = create(settings, url);
            source = KEPT.computeIfAbsent(key, absent -> made);
        }
        return source;
    }

    private static String withoutCreation(String url) {
        if (url.startsWith("jdbc:derby:")) {
            return url.replaceAll("(?i);\\s*create\\s*=\\s*true\\s*(?=;|$)", "");
        }
        boolean creates = url.startsWith("jdbc:h2:") || url.startsWith("jdbc:hsqldb:");
        if (creates && !url.toLowerCase(Locale.ROOT).contains("ifexists=")) {
            return url + (url.endsWith(";") ? "" : ";") + "ifexists=true";
        }
        return url;
    }

    private static XADataSource create(Settings settings, String url) throws Failure {
        XADataSource source = instantiate(settings.className);
        Map<String, String> properties = new LinkedHashMap<>();
        if (setter(source, "url") != null) {
            properties.put("url", withoutLogin(url, settings.properties));
        } else {
            split(url, setter(source, "connectionAttributes") != null, properties);
        }
        properties.putAll(settings.properties);
        for (Map.Entry<String, String> property : properties.entrySet()) {
            set(source, property.getKey(), property.getValue());
        }
        // Embedded Derby would interrupt its own crash recovery at the timeout.
        if (url.contains("//")) {
            try {
                source.setLoginTimeout(settings.loginTimeoutSeconds);
            } catch (SQLException | UnsupportedOperationException unsupported) {
                // The Rust process stops waiting at that time in any case.
            }
        }
        return source;
    }

    /** MariaDB's driver would prefer the login of the URL, and H2 would refuse to have two. */
    private static String withoutLogin(String url, Map<String, String> properties) {
        String rest = url;
        for (String name : List.of("user", "password")) {
            if (properties.containsKey(name)) {
                String inQuery = "(?<=[?&])" + name + "=[^&]*&?";
                String attribute = ";" + name + "=[^;]*";
                rest = rest.replaceAll("(?i)" + (url.contains("?") ? inQuery : attribute), "");
            }
        }
        return rest;
    }

    private static XADataSource instantiate(String name) throws Failure {
        try {
            Class<?> type = Class.forName(name, false, ClassLoader.getSystemClassLoader());
            if (!XADataSource.class.isAssignableFrom(type)) {
                throw Failure.setup(name + " is no javax.sql.XADataSource");
            }
            return (XADataSource) type.getConstructor().newInstance();
        } catch (ClassNotFoundException absent) {
            throw Failure.setup("the class " + name + " is not on the class path" + missingFiles());
        } catch (ReflectiveOperationException | LinkageError error) {
            throw Failure.setup("cannot load " + name + ": " + Failure.describe(error));
        }
    }

    private static String missingFiles() {
        StringBuilder text = new StringBuilder();
        for (String entry : System.getProperty("java.class.path").split(File.pathSeparator)) {
            if (!entry.endsWith("jta-jdbc.jar") && !new File(entry).exists()) {
                text.append("; there is no file ").append(entry);
            }
        }
        return text.toString();
    }

    /** Derby takes the attributes that are no login as one text; others take each as a property. */
    private static void split(String url, boolean asOneText, Map<String, String> properties)
            throws Failure {
        Matcher address = ADDRESS.matcher(url);
        if (!address.matches()) {
            throw Failure.setup("write the URL as jdbc:NAME:[//HOST[:PORT]/]DATABASE[;KEY=VALUE]");
        }
        putIfGiven(properties, "serverName", address.group(1));
        putIfGiven(properties, "portNumber", address.group(2));
        putIfGiven(properties, "databaseName", address.group(3));
        List<String> others = new ArrayList<>();
        for (String attribute : (address.group(4) == null ? "" : address.group(4)).split(";")) {
            String[] pair = attribute.split("=", 2);
            String name = pair[0].trim();
            if (pair.length < 2 && !name.isEmpty()) {
                throw Failure.setup("write each attribute of the URL as ;KEY=VALUE");
            } else if (pair.length == 2 && (!asOneText || name.matches("user|password|ssl"))) {
                properties.put(name, pair[1]);
            } else if (pair.length == 2) {
                others.add(attribute);
            }
        }
        putIfGiven(properties, "connectionAttributes", String.join(";", others));
    }

    private static void putIfGiven(Map<String, String> properties, String name, String value) {
        if (value != null && !value.isEmpty()) {
            properties.put(name, value);
        }
    }

    /** Prefers a setter that takes a text. Returns null if there is none. */
    private static Method setter(XADataSource source, String property) {
        Method found = null;
        for (Method method : source.getClass().getMethods()) {
            if (method.getName().equalsIgnoreCase("set" + property)
                    && method.getParameterCount() == 1) {
                Class<?> type = method.getParameterTypes()[0];
                if (type == String.class) {
                    return method;
                }
                found = PARSERS.containsKey(type) ? method : found;
            }
        }
        return found;
    }

    private static void set(XADataSource source, String property, String value) throws Failure {
        Method setter = setter(source, property);
        if (setter == null) {
            throw Failure.setup(source.getClass().getName() + " has no property " + property);
        }
        Class<?> type = setter.getParameterTypes()[0];
        try {
            setter.invoke(source, type == String.class ? value : PARSERS.get(type).apply(value));
        } catch (InvocationTargetException refused) {
            String cause = Failure.describe(refused.getCause());
            throw Failure.setup("the driver refuses the " + property + ": " + cause);
        } catch (IllegalArgumentException | IllegalAccessException error) {
            throw Failure.setup("the property " + property + " takes a value of type " + type);
        }
    }

    private static Object parseBoolean(String text) {
        if (!text.matches("(?i)true|false")) {
            throw new IllegalArgumentException();
        }
        return Boolean.valueOf(text);
    }
}
