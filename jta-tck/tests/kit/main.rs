//! Tests of the resource suite, the reports and the scripted resource.

mod broken_resources;
mod broken_servers;
mod failure;
mod faulty_resource;
mod lawful_resources;
mod reports;
mod script;
mod server;
mod sound;
