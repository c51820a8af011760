//! The service, and a server that runs it alone.

mod bounded;
mod call;
mod complaints;
mod config;
mod connection;
mod exchange;
mod export;
mod gate;
mod handshake;
mod health;
mod listener;
mod methods;
mod recorder;
mod service;
mod slots;
mod standalone;
mod uploads;

pub use config::ServiceConfig;
pub use listener::ListenerConfig;
pub use service::Service;
pub use standalone::{Server, ServerBuilder};
