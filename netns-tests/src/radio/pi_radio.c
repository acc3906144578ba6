// A module for the lab's guest. It makes each hwsim radio whose name begins with "pi" answer
// nl80211 as a Raspberry Pi's own does in IBSS mode. The model is brcmfmac's cfg80211.c in Linux
// 6.1. Frames still pass through mac80211, and every refusal is the real cfg80211's.
#include <linux/kprobes.h>
#include <linux/module.h>
#include <linux/netdevice.h>
#include <net/cfg80211.h>

static const struct cfg80211_ops* mac80211;
static struct cfg80211_ops brcmfmac;

static bool
is_pi(const char* name)
{
    return name && str_has_prefix(name, "pi");
}

// The driver ignores the address, and answers with the figures of the whole card.
static int
get_station(struct wiphy* wiphy, struct net_device* device, const u8* mac, struct station_info* out)
{
    struct rtnl_link_stats64 card;

    if (!netif_running(device))
        return -EIO;
    if (device->ieee80211_ptr->iftype != NL80211_IFTYPE_ADHOC)
        return mac80211->get_station(wiphy, device, mac, out);

    dev_get_stats(device, &card);
    *out = (struct station_info){
        .filled = BIT_ULL(NL80211_STA_INFO_TX_BITRATE) | BIT_ULL(NL80211_STA_INFO_SIGNAL) |
                  BIT_ULL(NL80211_STA_INFO_RX_PACKETS) | BIT_ULL(NL80211_STA_INFO_RX_DROP_MISC) |
                  BIT_ULL(NL80211_STA_INFO_TX_PACKETS) | BIT_ULL(NL80211_STA_INFO_TX_FAILED),
        .txrate.legacy = 540,
        .signal = -42,
        .rx_packets = card.rx_packets,
        .rx_dropped_misc = card.rx_errors,
        .tx_packets = card.tx_packets,
        .tx_failed = card.tx_errors,
    };
    return 0;
}

// The driver lists whom its firmware names, which may be nobody, and gives each the same figures.
// This names every neighbour, since that is the answer most easily believed.
static int
dump_station(struct wiphy* wiphy,
             struct net_device* device,
             int index,
             u8* mac,
             struct station_info* out)
{
    int error = mac80211->dump_station(wiphy, device, index, mac, out);

    if (error)
        return error;
    cfg80211_sinfo_release_content(out);
    memset(out, 0, sizeof(*out));
    return get_station(wiphy, device, mac, out);
}

// The driver accepts a rate for broadcasts, and doesn't use it.
static int
join_ibss(struct wiphy* wiphy, struct net_device* device, struct cfg80211_ibss_params* cell)
{
    memset(cell->mcast_rate, 0, sizeof(cell->mcast_rate));
    return mac80211->join_ibss(wiphy, device, cell);
}

// cfg80211 keeps a radio's operations to itself, so they are swapped as they are handed to
// wiphy_new_nm(operations, size, name). On x86-64 those arguments are in di, si and dx.
static int
swap_operations(struct kprobe* probe, struct pt_regs* registers)
{
    if (!is_pi((const char*)registers->dx))
        return 0;
    if (!mac80211)
    {
        mac80211 = (const struct cfg80211_ops*)registers->di;
        brcmfmac = *mac80211;
        brcmfmac.get_station = get_station;
        brcmfmac.dump_station = dump_station;
        brcmfmac.join_ibss = join_ibss;
        brcmfmac.set_mcast_rate = NULL;
    }
    registers->di = (unsigned long)&brcmfmac;
    return 0;
}

// mac80211 grants HT in IBSS to every radio, after the call above.
static int
withdraw_ht(struct notifier_block* notifier, unsigned long event, void* about)
{
    struct wireless_dev* interface = netdev_notifier_info_to_dev(about)->ieee80211_ptr;

    if (event == NETDEV_REGISTER && interface && is_pi(wiphy_name(interface->wiphy)))
        interface->wiphy->features &= ~NL80211_FEATURE_HT_IBSS;
    return NOTIFY_DONE;
}

static struct kprobe new_radio = {.symbol_name = "wiphy_new_nm", .pre_handler = swap_operations};
static struct notifier_block new_interface = {.notifier_call = withdraw_ht};

// There is no way to unload the module, since radios point into it.
static int __init
pi_radio_init(void)
{
    int error = register_kprobe(&new_radio);

    if (error)
        return error;
    error = register_netdevice_notifier(&new_interface);
    if (error)
        unregister_kprobe(&new_radio);
    return error;
}

module_init(pi_radio_init);
MODULE_DESCRIPTION("hwsim radios that answer as a Raspberry Pi's own");
MODULE_LICENSE("Dual MIT/GPL");
