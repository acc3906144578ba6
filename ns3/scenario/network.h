// SPDX-License-Identifier: GPL-2.0-only

#ifndef SCENARIO_NETWORK_H
#define SCENARIO_NETWORK_H

#include <ns3/ipv4-address.h>
#include <ns3/net-device-container.h>
#include <ns3/node-container.h>

#include <string>
#include <vector>

struct NetworkOptions
{
    uint32_t nodes{0};
    /// An ns-2 movement file.
    std::string movement;
    /// Given to the nodes in turn: profiles, ns3-aodv or ns3-olsr.
    std::vector<std::string> protocols;
    std::string settings;
    bool positions{true};
    /// manetd's nodes get no readings from their radios.
    bool silentDriver{false};
    /// 802.11b or 802.11g.
    std::string radio{"802.11b"};
    double range{250};
    /// Nakagami's m, or 0 for no fading.
    double fading{0};
    /// Joules in a full battery, or 0 for mains power.
    double battery{0};
    /// The start of the capture files' names, or empty.
    std::string pcap;
};

/// The nodes, with their movement, radios, batteries and routing.
class Network
{
  public:
    explicit Network(const NetworkOptions& options);
    Network(const Network&) = delete;

    const ns3::NodeContainer& Nodes() const;
    static ns3::Ipv4Address AddressOf(uint32_t node);
    /// Whether hops no longer than the range join two nodes now.
    bool HasPath(uint32_t from, uint32_t to) const;
    /// What all radios have used beyond the cost of lying idle.
    double Joules() const;

  private:
    void InstallRadios(const NetworkOptions& options);
    void InstallBatteries(double joules);
    void InstallStacks(const NetworkOptions& options);

    ns3::NodeContainer m_nodes;
    ns3::NetDeviceContainer m_devices;
    double m_range;
    std::vector<double> m_joules;
};

#endif
