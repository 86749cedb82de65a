//! Forward auth: the questions themselves, and the printed recipes in real proxies.

mod proxies;
mod questions;
mod recipes;
mod settings;
