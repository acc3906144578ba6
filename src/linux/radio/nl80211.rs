//! The numbers from `linux/nl80211.h` that we use, under their names there.

pub(super) mod cmd {
    pub const GET_WIPHY: u8 = 1;
    pub const GET_INTERFACE: u8 = 5;
    pub const SET_INTERFACE: u8 = 6;
    pub const GET_STATION: u8 = 17;
    pub const GET_MESH_CONFIG: u8 = 28;
    pub const GET_REG: u8 = 31;
    pub const GET_SCAN: u8 = 32;
    pub const TRIGGER_SCAN: u8 = 33;
    pub const JOIN_IBSS: u8 = 43;
    pub const LEAVE_IBSS: u8 = 44;
    pub const SET_POWER_SAVE: u8 = 61;
    pub const GET_POWER_SAVE: u8 = 62;
    pub const JOIN_MESH: u8 = 68;
    pub const LEAVE_MESH: u8 = 69;
    pub const SET_MCAST_RATE: u8 = 92;
}

pub(super) mod attr {
    pub const WIPHY: u16 = 1;
    pub const IFINDEX: u16 = 3;
    pub const IFNAME: u16 = 4;
    pub const IFTYPE: u16 = 5;
    pub const MAC: u16 = 6;
    pub const BEACON_INTERVAL: u16 = 12;
    pub const STA_INFO: u16 = 21;
    pub const WIPHY_BANDS: u16 = 22;
    pub const MESH_ID: u16 = 24;
    pub const SUPPORTED_IFTYPES: u16 = 32;
    pub const REG_ALPHA2: u16 = 33;
    pub const MESH_CONFIG: u16 = 35;
    pub const WIPHY_FREQ: u16 = 38;
    pub const SCAN_FREQUENCIES: u16 = 44;
    pub const SCAN_SSIDS: u16 = 45;
    pub const BSS: u16 = 47;
    pub const SUPPORTED_COMMANDS: u16 = 50;
    pub const SSID: u16 = 52;
    pub const FREQ_FIXED: u16 = 60;
    pub const PS_STATE: u16 = 93;
    pub const MCAST_RATE: u16 = 107;
    pub const FEATURE_FLAGS: u16 = 143;
    pub const CHANNEL_WIDTH: u16 = 159;
    pub const CENTER_FREQ1: u16 = 160;
    pub const SPLIT_WIPHY_DUMP: u16 = 174;
    pub const SUPPORT_5_MHZ: u16 = 192;
    pub const EXT_FEATURES: u16 = 217;
}

pub(super) mod feature {
    pub const HT_IBSS: u32 = 1 << 1;
    /// In the first byte of the extended features.
    pub const EXT_VHT_IBSS: u8 = 1 << 0;
}

pub(super) mod iftype {
    pub const ADHOC: u32 = 1;
    pub const MESH_POINT: u32 = 7;
}

pub(super) mod chan_width {
    pub const W20_NOHT: u32 = 0;
    pub const W20: u32 = 1;
    pub const W40: u32 = 2;
    pub const W80: u32 = 3;
    pub const W5: u32 = 6;
    pub const W10: u32 = 7;
}

pub(super) mod sta_info {
    pub const INACTIVE_TIME: u16 = 1;
    pub const SIGNAL: u16 = 7;
    pub const TX_BITRATE: u16 = 8;
    pub const TX_PACKETS: u16 = 10;
    pub const TX_RETRIES: u16 = 11;
    pub const TX_FAILED: u16 = 12;
    pub const SIGNAL_AVG: u16 = 13;
}

pub(super) mod rate_info {
    pub const BITRATE: u16 = 1;
    pub const BITRATE32: u16 = 5;
}

pub(super) mod band {
    pub const FREQS: u16 = 1;
    pub const RATES: u16 = 2;
    /// In each member of `RATES`.
    pub const RATE: u16 = 1;
    pub const HT_CAPA: u16 = 4;
    pub const VHT_CAPA: u16 = 8;
    /// Bits of `HT_CAPA`, from `linux/ieee80211.h`.
    pub const HT_40: u16 = 0x0002;
    pub const HT_40_INTOLERANT: u16 = 0x4000;
}

pub(super) mod frequency {
    pub const FREQ: u16 = 1;
    pub const DISABLED: u16 = 2;
    pub const NO_IR: u16 = 3;
    pub const RADAR: u16 = 5;
    pub const NO_HT40_MINUS: u16 = 9;
    pub const NO_HT40_PLUS: u16 = 10;
    pub const NO_80MHZ: u16 = 11;
    pub const NO_20MHZ: u16 = 16;
    pub const NO_10MHZ: u16 = 17;
}

pub(super) mod bss {
    pub const BSSID: u16 = 1;
    pub const FREQUENCY: u16 = 2;
    pub const CAPABILITY: u16 = 5;
    pub const INFORMATION_ELEMENTS: u16 = 6;
    pub const STATUS: u16 = 9;
    pub const SEEN_MS_AGO: u16 = 10;
}

pub(super) mod meshconf {
    pub const MAX_PEER_LINKS: u16 = 4;
    pub const TTL: u16 = 6;
    pub const ELEMENT_TTL: u16 = 15;
    pub const HWMP_RANN_INTERVAL: u16 = 16;
    pub const FORWARDING: u16 = 19;
    pub const HWMP_ROOT_INTERVAL: u16 = 24;
    pub const POWER_MODE: u16 = 26;
    pub const NOLEARN: u16 = 30;
    pub const POWER_ACTIVE: u32 = 1;
}
