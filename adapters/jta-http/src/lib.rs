//! One jta transaction across services, over HTTP.
