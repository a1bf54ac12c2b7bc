//! The transactional attribute of jta.
