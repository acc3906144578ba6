//! The lab on emulated radios: the kernel's whole Wi-Fi stack over mac80211_hwsim.
//!
//! A program calls [`enter`] first, and then builds labs on a [`Hwsim`] medium.

mod air;
mod fade;
mod frame;
mod guest;
mod hwsim;
mod image;
mod kernel;
mod peers;

pub use fade::fade;
pub use guest::{enter, enter_with, in_guest, is_on_host};
pub use hwsim::{Hwsim, OpenAir, Radios, Setup};
pub(crate) use peers::{check_mesh, start_batman};
