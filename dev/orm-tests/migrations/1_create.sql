CREATE TABLE migrated (n int);
