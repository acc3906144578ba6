// SPDX-License-Identifier: GPL-2.0-only

#include "network.h"

#include "manetd-routing-protocol.h"

#include <ns3/aodv-helper.h>
#include <ns3/arp-cache.h>
#include <ns3/basic-energy-source-helper.h>
#include <ns3/boolean.h>
#include <ns3/config.h>
#include <ns3/constant-position-mobility-model.h>
#include <ns3/double.h>
#include <ns3/internet-stack-helper.h>
#include <ns3/ipv4-address-helper.h>
#include <ns3/ipv4-interface.h>
#include <ns3/ns2-mobility-helper.h>
#include <ns3/olsr-helper.h>
#include <ns3/propagation-delay-model.h>
#include <ns3/propagation-loss-model.h>
#include <ns3/simple-device-energy-model.h>
#include <ns3/string.h>
#include <ns3/traffic-control-helper.h>
#include <ns3/wifi-net-device.h>
#include <ns3/wifi-phy-state-helper.h>
#include <ns3/wifi-radio-energy-model.h>
#include <ns3/yans-wifi-channel.h>
#include <ns3/yans-wifi-helper.h>

#include <numeric>

using namespace ns3;

namespace
{

/// The weakest frame that ns-3's receiver locks on to by default.
constexpr double WEAKEST_DBM = -82;
/// Weaker frames interfere, down to the level of the noise.
constexpr double NOISE_DBM = -94;
/// Those of ns-2, in which the papers' experiments ran.
constexpr double CARRIER_HZ = 914e6;
constexpr double ANTENNA_M = 1.5;
constexpr double VOLTS = 3;

// Fixed streams give every protocol the same luck with fading and backoff.
constexpr int64_t FADING_STREAM = 0;
constexpr int64_t RADIO_STREAMS = 100;

double
LossAt(Ptr<PropagationLossModel> model, double metres)
{
    auto here = CreateObject<ConstantPositionMobilityModel>();
    auto there = CreateObject<ConstantPositionMobilityModel>();
    there->SetPosition({metres, 0, 0});
    return -model->CalcRxPower(0, here, there);
}

void
SetStandardAndRates(WifiHelper& wifi, const std::string& radio)
{
    if (radio == "802.11g")
    {
        // With no access point to announce the short slot, the slot stays at 20 us.
        wifi.SetStandard(WIFI_STANDARD_80211g);
        wifi.SetRemoteStationManager("ns3::MinstrelWifiManager",
                                     "NonUnicastMode",
                                     StringValue("DsssRate1Mbps"));
        return;
    }
    wifi.SetStandard(WIFI_STANDARD_80211b);
    wifi.SetRemoteStationManager("ns3::ConstantRateWifiManager",
                                 "DataMode",
                                 StringValue("DsssRate2Mbps"),
                                 "ControlMode",
                                 StringValue("DsssRate1Mbps"));
}

/// ns-3's own currents, without the events that its energy model schedules for every frame.
void
Meter(double* joules, Ptr<WifiRadioEnergyModel> radio, Time, Time span, WifiPhyState state)
{
    if (state == WifiPhyState::TX || state == WifiPhyState::RX)
    {
        const bool sending = state == WifiPhyState::TX;
        const double amperes = sending ? radio->GetTxCurrentA() : radio->GetRxCurrentA();
        *joules += (amperes - radio->GetIdleCurrentA()) * VOLTS * span.GetSeconds();
    }
}

/// Each second, draws the idle current and what the meter has counted since `before`. ns-3.37's own
/// model of the radio stops drawing while the battery still has charge, and leaves the radio on.
void
Drain(Ptr<EnergySource> battery, Ptr<SimpleDeviceEnergyModel> load, double* joules, double before)
{
    static const double IDLE_AMPERES = CreateObject<WifiRadioEnergyModel>()->GetIdleCurrentA();
    const double watts = IDLE_AMPERES * VOLTS + *joules - before;
    // ns-3 aborts if a battery is overdrawn.
    if (battery->GetRemainingEnergy() < 2 * watts)
    {
        load->SetCurrentA(0);
        battery->GetNode()->GetObject<Ipv4>()->SetDown(1);
        return;
    }
    load->SetCurrentA(watts / VOLTS);
    Simulator::Schedule(Seconds(1), &Drain, battery, load, joules, *joules);
}

} // namespace

Network::Network(const NetworkOptions& options)
    : m_range(options.range),
      m_joules(options.nodes)
{
    m_nodes.Create(options.nodes);
    Ns2MobilityHelper(options.movement).Install();
    InstallRadios(options);
    if (options.battery > 0)
    {
        InstallBatteries(options.battery);
    }
    InstallStacks(options);
}

void
Network::InstallRadios(const NetworkOptions& options)
{
    auto loss = CreateObject<TwoRayGroundPropagationLossModel>();
    loss->SetFrequency(CARRIER_HZ);
    loss->SetHeightAboveZ(ANTENNA_M);
    const double power = WEAKEST_DBM + LossAt(loss, m_range);
    if (options.fading > 0)
    {
        auto fading = CreateObject<NakagamiPropagationLossModel>();
        for (const char* band : {"m0", "m1", "m2"})
        {
            fading->SetAttribute(band, DoubleValue(options.fading));
        }
        fading->AssignStreams(FADING_STREAM);
        loss->SetNext(fading);
    }
    auto channel = CreateObject<YansWifiChannel>();
    channel->SetPropagationLossModel(loss);
    channel->SetPropagationDelayModel(CreateObject<ConstantSpeedPropagationDelayModel>());

    YansWifiPhyHelper phy;
    phy.SetChannel(channel);
    phy.Set("TxPowerStart", DoubleValue(power));
    phy.Set("TxPowerEnd", DoubleValue(power));
    phy.Set("RxSensitivity", DoubleValue(NOISE_DBM));
    WifiMacHelper mac;
    mac.SetType("ns3::AdhocWifiMac");
    Config::SetDefault("ns3::WifiMacQueue::MaxSize", StringValue("100p"));
    WifiHelper wifi;
    SetStandardAndRates(wifi, options.radio);
    m_devices = wifi.Install(phy, mac, m_nodes);
    wifi.AssignStreams(m_devices, RADIO_STREAMS);
    if (!options.pcap.empty())
    {
        phy.SetPcapDataLinkType(WifiPhyHelper::DLT_IEEE802_11_RADIO);
        phy.EnablePcap(options.pcap, m_devices);
    }

    auto currents = CreateObject<WifiRadioEnergyModel>();
    for (uint32_t node = 0; node < m_nodes.GetN(); ++node)
    {
        auto state = DynamicCast<WifiNetDevice>(m_devices.Get(node))->GetPhy()->GetState();
        state->TraceConnectWithoutContext("State",
                                          MakeBoundCallback(&Meter, &m_joules[node], currents));
    }
}

void
Network::InstallBatteries(double joules)
{
    BasicEnergySourceHelper batteries;
    batteries.Set("BasicEnergySourceInitialEnergyJ", DoubleValue(joules));
    batteries.Set("BasicEnergySupplyVoltageV", DoubleValue(VOLTS));
    for (uint32_t index = 0; index < m_nodes.GetN(); ++index)
    {
        Ptr<EnergySource> battery = batteries.Install(m_nodes.Get(index)).Get(0);
        auto load = CreateObject<SimpleDeviceEnergyModel>();
        load->SetNode(m_nodes.Get(index));
        load->SetEnergySource(battery);
        battery->AppendDeviceEnergyModel(load);
        Simulator::ScheduleWithContext(index,
                                       Time(0),
                                       &Drain,
                                       battery,
                                       load,
                                       &m_joules[index],
                                       0.0);
    }
}

void
Network::InstallStacks(const NetworkOptions& options)
{
    for (uint32_t node = 0; node < m_nodes.GetN(); ++node)
    {
        const std::string& protocol = options.protocols[node % options.protocols.size()];
        InternetStackHelper stack;
        stack.SetIpv6StackInstall(false);
        if (protocol == "ns3-aodv")
        {
            stack.SetRoutingHelper(AodvHelper());
        }
        else if (protocol == "ns3-olsr")
        {
            stack.SetRoutingHelper(OlsrHelper());
        }
        else
        {
            manetd::Helper helper;
            helper.Set("Profile", StringValue(protocol));
            helper.Set("Settings", StringValue(options.settings));
            helper.Set("Positions", BooleanValue(options.positions));
            helper.Set("SilentDriver", BooleanValue(options.silentDriver));
            stack.SetRoutingHelper(helper);
        }
        stack.Install(m_nodes.Get(node));
    }
    Ipv4AddressHelper("10.77.0.0", "255.255.0.0").Assign(m_devices);
    // The MAC's queue is the only one.
    TrafficControlHelper().Uninstall(m_devices);

    // manetd learns hardware addresses from its messages, so the baselines are spared ARP too.
    for (uint32_t node = 0; node < m_nodes.GetN(); ++node)
    {
        auto cache = m_nodes.Get(node)->GetObject<Ipv4L3Protocol>()->GetInterface(1)->GetArpCache();
        for (uint32_t other = 0; other < m_nodes.GetN(); ++other)
        {
            if (other != node)
            {
                ArpCache::Entry* entry = cache->Add(AddressOf(other));
                entry->SetMacAddress(m_devices.Get(other)->GetAddress());
                entry->MarkPermanent();
            }
        }
    }
}

const NodeContainer&
Network::Nodes() const
{
    return m_nodes;
}

Ipv4Address
Network::AddressOf(uint32_t node)
{
    return Ipv4Address(Ipv4Address("10.77.0.1").Get() + node);
}

bool
Network::HasPath(uint32_t from, uint32_t to) const
{
    std::vector<Vector> places;
    for (uint32_t node = 0; node < m_nodes.GetN(); ++node)
    {
        places.push_back(m_nodes.Get(node)->GetObject<MobilityModel>()->GetPosition());
    }
    std::vector<bool> reached(places.size());
    reached[from] = true;
    for (std::vector<uint32_t> open{from}; !open.empty() && !reached[to];)
    {
        const Vector here = places[open.back()];
        open.pop_back();
        for (uint32_t node = 0; node < places.size(); ++node)
        {
            if (!reached[node] && CalculateDistance(here, places[node]) <= m_range)
            {
                reached[node] = true;
                open.push_back(node);
            }
        }
    }
    return reached[to];
}

double
Network::Joules() const
{
    return std::accumulate(m_joules.begin(), m_joules.end(), 0.0);
}
