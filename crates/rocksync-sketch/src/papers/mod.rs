//! Results of the papers that are libraries of their own, outside the default registry.

pub mod listing;
pub mod many;
pub mod similar;
