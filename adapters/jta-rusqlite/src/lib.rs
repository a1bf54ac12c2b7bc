//! SQLite as a crash-safe last resource for jta, with the types of rusqlite.
