//! What each driver offers and does, from its source in Linux 6.1.

use crate::linux::radio::Mode;

const BOTH: &[Mode] = &[Mode::Ibss, Mode::Mesh];

#[derive(Clone, Copy, Debug)]
pub(crate) struct Personality {
    pub modes: &'static [Mode],
    /// mac80211 runs the card. That sets `HT_IBSS`, and offers to set the broadcast rate.
    pub mac80211: bool,
    pub vht_ibss: bool,
    /// It has 5 and 10 MHz.
    pub narrow: bool,
    /// It has 5 GHz, with 802.11ac.
    pub dual_band: bool,
    /// Those of 2.4 GHz, in 100 kb/s.
    pub rates: &'static [u32],
    /// Other cells' beacons reach the kernel without a scan.
    pub overhears: bool,
    /// Broadcasts go at the rate that was asked for. Drivers with `HAS_RATE_CONTROL` accept the
    /// request, and most never look at it.
    pub heeds_rate: bool,
    pub counts_retries: bool,
    pub counts_failures: bool,
}

impl Personality {
    /// mac80211_hwsim.c, which grants everything.
    pub const HWSIM: Self = Self {
        modes: BOTH,
        mac80211: true,
        vht_ibss: true,
        narrow: true,
        dual_band: true,
        rates: &[10, 20, 55, 110, 60, 90, 120, 180, 240, 360, 480, 540],
        overhears: true,
        heeds_rate: true,
        counts_retries: true,
        counts_failures: true,
    };

    /// On a Pi 4: `brcmf_setup_ifmodes`, `brcmf_setup_wiphy` and `brcmf_cfg80211_join_ibss`.
    pub const BRCMFMAC: Self = Self {
        modes: &[Mode::Ibss],
        mac80211: false,
        vht_ibss: false,
        narrow: false,
        overhears: false,
        heeds_rate: false,
        counts_retries: false,
        ..Self::HWSIM
    };

    /// An AR9271: `ath9k_set_hw_capab`, and `ath9k_htc_tx_process`, which gives each frame one try.
    pub const ATH9K_HTC: Self = Self {
        vht_ibss: false,
        narrow: false,
        dual_band: false,
        heeds_rate: false,
        counts_retries: false,
        ..Self::HWSIM
    };

    /// An RTL8822CE: `rtw_register_hw`; `rtw_ops_configure_filter`, which shuts other cells'
    /// beacons out after a scan; and `rtw_pci_tx_isr`, which calls data frames acknowledged.
    pub const RTW88: Self = Self {
        vht_ibss: false,
        narrow: false,
        overhears: false,
        heeds_rate: false,
        counts_retries: false,
        counts_failures: false,
        ..Self::HWSIM
    };
}

/// What a card does with the BSSID that it is given. Only firmware has a choice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Firmware {
    Obeys,
    /// It takes a cell of the name if it hears one, and otherwise makes a BSSID up.
    TakesAny,
    /// It makes a BSSID up each time.
    BeginsItsOwn,
}
