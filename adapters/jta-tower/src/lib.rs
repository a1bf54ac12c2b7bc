//! A tower layer that runs each request in a jta transaction.
