package jta.jdbc;

import java.util.ArrayList;
import java.util.List;
import java.util.Locale;
import java.util.regex.Matcher;
import java.util.regex.Pattern;

/**
 * Refuses SQL that would begin or end a transaction. Drivers guard Connection.commit, but most let
 * the statement COMMIT through.
 */
final class Screen {
    private static final int WORDS_KEPT = 4;
    private static final Pattern DOLLAR_TAG = Pattern.compile("\\$(?:[\\p{L}_][\\p{L}\\d_]*)?\\$");

    // These match the first words of a statement, each followed by a space.
    private static final Pattern CONTROL =
            Pattern.compile(
                    "(COMMIT|ABORT|XA|START TRANSACTION|PREPARE (TRANSACTION|COMMIT)"
                            + "|BEGIN (WORK|TRAN|TRANSACTION|ISOLATION|READ|(NOT )?DEFERRABLE)"
                            + "|SET ((SESSION|LOCAL) )?AUTOCOMMIT) .*"
                            + "|BEGIN |ROLLBACK (?!((WORK|TRANSACTION) )?TO ).*");
    private static final Pattern DEFINITION =
            Pattern.compile(
                    "(?!(CREATE|DROP) TEMPORARY )(CREATE|ALTER|DROP|TRUNCATE|RENAME|GRANT|REVOKE"
                            + "|COMMENT|ANALYZE|CHECKPOINT|RUNSCRIPT|SCRIPT|SHUTDOWN"
                            + "|SET (TRANSACTION|SESSION CHARACTERISTICS|DATABASE|FILES)) .*");
    private static final Pattern ISOLATION = Pattern.compile("SET (CURRENT )?ISOLATION .*");
    private static final Pattern PLAIN =
            Pattern.compile("(SELECT|INSERT|UPDATE|DELETE|MERGE|VALUES|WITH) .*");

    private final String sql;
    private final Product product;
    private final boolean postgres;
    private final List<String> statements = new ArrayList<>();
    /** Routine bodies, whose END is no commit. */
    private int bodies;

    Screen(String sql, Product product) {
        this.sql = sql;
        this.product = product;
        postgres = product.family == Product.Family.POSTGRESQL;
        split();
    }

    void check(boolean inTransaction) throws Failure {
        int ends = 0;
        for (String words : statements) {
            boolean commits = postgres && words.startsWith("END ") && ++ends > bodies;
            if (commits || CONTROL.matcher(words).matches()) {
                throw refusal(words, "begins or ends a transaction; use the manager, or begin()");
            }
            if (inTransaction && commitsImplicitly(words)) {
                throw refusal(words, "would commit the transaction in " + product.name);
            }
            if (product.isMySqlOrMariaDb()) {
                // What follows is a routine's body, and the server guards a branch by itself.
                return;
            }
        }
    }

    private boolean commitsImplicitly(String words) {
        return product.definitionCommits && DEFINITION.matcher(words).matches()
                || product.family == Product.Family.DERBY && ISOLATION.matcher(words).matches();
    }

    /** Whether the text holds only statements that cannot leave a transaction open. */
    boolean isPlain() {
        return statements.stream().allMatch(words -> PLAIN.matcher(words).matches());
    }

    private static Failure refusal(String words, String reason) {
        return Failure.invalid(words.substring(0, words.indexOf(' ')) + " " + reason);
    }

    private void split() {
        List<String> words = new ArrayList<>();
        String previous = "";
        for (int at = 0; at <= sql.length(); ) {
            if (at == sql.length() || sql.charAt(at) == ';') {
                if (!words.isEmpty()) {
                    statements.add(String.join(" ", words) + " ");
                }
                words.clear();
                at++;
            } else if (Character.isLetter(sql.charAt(at)) || sql.charAt(at) == '_') {
                int end = endOfWord(at);
                String word = sql.substring(at, end).toUpperCase(Locale.ROOT);
                bodies += previous.equals("BEGIN") && word.equals("ATOMIC") ? 1 : 0;
                if (words.size() < WORDS_KEPT) {
                    words.add(word);
                }
                previous = word;
                boolean escapes = postgres && word.equals("E") && sql.startsWith("'", end);
                at = escapes ? endOfQuote(end, true) : end;
            } else {
                at = skip(at);
            }
        }
    }

    private int endOfWord(int at) {
        int end = at + 1;
        while (end < sql.length() && Character.isJavaIdentifierPart(sql.charAt(end))) {
            end++;
        }
        return end;
    }

    /** Passes over a comment, something quoted, or one character. */
    private int skip(int at) {
        char first = sql.charAt(at);
        boolean mysql = product.isMySqlOrMariaDb();
        boolean h2 = product.family == Product.Family.H2;
        boolean lineComment =
                sql.startsWith("--", at) || first == '#' && mysql || h2 && sql.startsWith("//", at);
        if (first == '\'' || first == '"' || first == '`' && (mysql || h2)) {
            return endOfQuote(at, mysql && first != '`');
        } else if (lineComment) {
            int end = at;
            while (end < sql.length() && sql.charAt(end) != '\n' && sql.charAt(end) != '\r') {
                end++;
            }
            return end;
        } else if (sql.startsWith("/*", at)) {
            return postgres || h2 ? endOfNestedComment(at) : after("*/", at + 2);
        } else if (first == '$' && (postgres || h2)) {
            Matcher tag = DOLLAR_TAG.matcher(sql).region(at, sql.length());
            return tag.lookingAt() ? after(tag.group(), tag.end()) : at + 1;
        }
        return at + 1;
    }

    private int after(String text, int from) {
        int found = sql.indexOf(text, from);
        return found < 0 ? sql.length() : found + text.length();
    }

    private int endOfQuote(int start, boolean backslashEscapes) {
        char quote = sql.charAt(start);
        for (int at = start + 1; at < sql.length(); at++) {
            boolean doubled = at + 1 < sql.length() && sql.charAt(at + 1) == quote;
            if (sql.charAt(at) == quote && !doubled) {
                return at + 1;
            } else if (sql.charAt(at) == quote || backslashEscapes && sql.charAt(at) == '\\') {
                at++;
            }
        }
        return sql.length();
    }

    private int endOfNestedComment(int start) {
        int depth = 0;
        for (int at = start; at < sql.length(); at++) {
            if (sql.startsWith("/*", at)) {
                depth++;
                at++;
            } else if (sql.startsWith("*/", at)) {
                if (--depth == 0) {
                    return at + 2;
                }
                at++;
            }
        }
        return sql.length();
    }
}
