//! PostgreSQL, MariaDB and MySQL as XA resources for jta, as connections of SeaORM.
