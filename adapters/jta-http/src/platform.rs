//! What `rules` takes from its surroundings. The simulation supplies its own.

pub(crate) use parking_lot::Mutex;
