//! The library's modules are hidden from its documentation, but programs that use them must go on compiling.

mod members;
mod paths;
