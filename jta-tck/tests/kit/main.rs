//! Tests of the resource suite, the reports and the scripted resource.

mod broken_resources;
mod failure;
mod faulty_resource;
mod lawful_resources;
mod reports;
mod script;
#[allow(dead_code, unused_imports)]
mod server;
mod sound;
