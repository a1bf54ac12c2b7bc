//! The log and the resources that a command works on.

use std::collections::BTreeSet;
use std::path::Path;

use crate::arguments::{LogOption, ResourceOptions};
use crate::config;
use crate::failure::{Failure, Result};
use crate::jdbc::Driver;
use crate::log::LogAddress;
use crate::resource::{Address, Resource};

#[derive(Default)]
pub(crate) struct Setup {
    pub(crate) log: Option<LogAddress>,
    pub(crate) resources: Vec<Resource>,
    /// The JDBC driver of the command line.
    pub(crate) driver: Driver,
}

impl Setup {
    /// What the configuration file says, if there is one.
    pub(crate) fn from_config(file: Option<&Path>, driver: &Driver) -> Result<Self> {
        let setup = file.map_or(Ok(Self::default()), |file| config::read(file, driver))?;
        Ok(Self { driver: driver.clone(), ..setup })
    }

    /// The log of the command line takes the place of the file's.
    pub(crate) fn with_log(mut self, option: &LogOption) -> Result<Self> {
        if let Some(text) = &option.log {
            self.log = Some(LogAddress::parse(text, Path::new(""))?);
        }
        Ok(self)
    }

    /// The resources of the command line join the file's, and replace any of the same name.
    pub(crate) fn with_resources(mut self, options: &ResourceOptions, named: bool) -> Result<Self> {
        let mut seen = BTreeSet::new();
        for argument in &options.resources {
            let resource = Resource::from_argument(argument, named, &self.driver)?;
            if !seen.insert(resource.name.clone()) {
                let name = resource.name;
                let message = format!("two resources are named {name:?}; give each its own NAME=");
                return Err(Failure::usage(message));
            }
            self.resources.retain(|earlier| earlier.name != resource.name);
            self.resources.push(resource);
        }
        self.driver.apply(&mut self.resources)?;
        Ok(self)
    }

    /// Makes `name` the last resource, in place of any that the file names.
    pub(crate) fn with_last_resource(mut self, name: Option<&str>) -> Result<Self> {
        if let Some(name) = name {
            self.resources.iter_mut().for_each(|r| r.last_resource = r.name == name.trim());
            if !self.resources.iter().any(|resource| resource.last_resource) {
                return Err(Failure::usage("--last-resource takes the NAME of a resource"));
            }
        }
        let is_sqlite = |r: &Resource| matches!(r.address, Address::Sqlite(_));
        if let Some(sqlite) = self.resources.iter().find(|r| is_sqlite(r) && !r.last_resource) {
            let name = &sqlite.name;
            return Err(Failure::usage(format!(
                "resource {name:?} must be the last resource, because SQLite cannot prepare"
            )));
        }
        let unable = |r: &&Resource| {
            !is_sqlite(r) && !matches!(r.address, Address::Postgres(_) | Address::MySql(_))
        };
        match self.resources.iter().filter(|resource| resource.last_resource).find(unable) {
            Some(Resource { name, .. }) => Err(Failure::usage(format!(
                "resource {name:?} cannot be the last resource: that takes an SQL database \
                 with a postgres://, mysql:// or sqlite: URL"
            ))),
            None => Ok(self),
        }
    }

    pub(crate) fn log(&self) -> Result<&LogAddress> {
        self.log.as_ref().ok_or_else(|| Failure::usage("name the log, with --log or in --config"))
    }

    pub(crate) fn resources(&self) -> Result<&[Resource]> {
        match self.resources.as_slice() {
            [] => Err(Failure::usage("name the resources, with --resource or in --config")),
            resources => Ok(resources),
        }
    }
}
