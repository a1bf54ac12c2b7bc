use crate::fixture::Fixture;

jta_tck::resource_suite!(suite, Fixture::new());
