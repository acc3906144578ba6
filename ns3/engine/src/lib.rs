//! manetd's engine behind the C interface of `manetd.h`.

mod action;
mod calls;
mod packet;
mod settings;
