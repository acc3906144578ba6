//! The names of `linux/nl80211.h`.

pub(super) use linux_raw_sys::netlink::{
    nl80211_attrs::*, nl80211_band_attr::*, nl80211_bitrate_attr::*, nl80211_bss::*,
    nl80211_chan_width::*, nl80211_commands as Command, nl80211_commands::*,
    nl80211_ext_feature_index::*, nl80211_feature_flags::*, nl80211_frequency_attr::*,
    nl80211_iftype::*, nl80211_mesh_power_mode::*, nl80211_meshconf_params::*,
    nl80211_rate_info::*, nl80211_sta_info::*,
};

/// Lets the members of these enums name attributes. Only `as` gives a member's number.
macro_rules! attribute_kinds {
    ($($name:ident),*) => {$(
        impl crate::linux::netlink::attributes::Kind for linux_raw_sys::netlink::$name {
            fn number(self) -> u16 {
                self as u16
            }
        }
    )*};
}

attribute_kinds!(nl80211_attrs, nl80211_bss, nl80211_meshconf_params);
attribute_kinds!(
    nl80211_band_attr,
    nl80211_bitrate_attr,
    nl80211_frequency_attr
);
attribute_kinds!(nl80211_sta_info, nl80211_rate_info);
