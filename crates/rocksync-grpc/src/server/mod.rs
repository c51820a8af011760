//! The service, and a server that runs it alone.

mod call;
mod config;
mod gate;
mod health;
mod methods;
mod service;
mod socket;
mod standalone;

pub use config::ServiceConfig;
pub use service::Service;
pub use standalone::{Server, ServerBuilder};
