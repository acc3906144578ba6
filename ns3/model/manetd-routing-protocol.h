// SPDX-License-Identifier: GPL-2.0-only

#ifndef MANETD_ROUTING_PROTOCOL_H
#define MANETD_ROUTING_PROTOCOL_H

#include "manetd.h"

#include <ns3/event-id.h>
#include <ns3/ipv4-l3-protocol.h>
#include <ns3/ipv4-routing-helper.h>
#include <ns3/ipv4-routing-protocol.h>
#include <ns3/mac48-address.h>
#include <ns3/object-factory.h>
#include <ns3/random-variable-stream.h>
#include <ns3/traced-callback.h>

#include <map>
#include <memory>
#include <vector>

namespace ns3::manetd
{

class Stations;

/// manetd's engine on a node with one Wi-Fi interface. This class is its daemon and its kernel.
///
/// The engine holds waiting and cached packets as bytes, so those lose their ns-3 tags.
class RoutingProtocol : public Ipv4RoutingProtocol
{
  public:
    static TypeId GetTypeId();
    RoutingProtocol();
    ~RoutingProtocol() override;

    Ptr<Ipv4Route> RouteOutput(Ptr<Packet> packet,
                               const Ipv4Header& header,
                               Ptr<NetDevice> device,
                               Socket::SocketErrno& error) override;
    bool RouteInput(Ptr<const Packet> packet,
                    const Ipv4Header& header,
                    Ptr<const NetDevice> device,
                    UnicastForwardCallback forward,
                    MulticastForwardCallback forwardMulticast,
                    LocalDeliverCallback deliver,
                    ErrorCallback fail) override;
    void NotifyInterfaceUp(uint32_t interface) override;
    void NotifyInterfaceDown(uint32_t interface) override;
    void NotifyAddAddress(uint32_t interface, Ipv4InterfaceAddress address) override;
    void NotifyRemoveAddress(uint32_t interface, Ipv4InterfaceAddress address) override;
    void SetIpv4(Ptr<Ipv4> ipv4) override;
    void PrintRoutingTable(Ptr<OutputStreamWrapper> stream, Time::Unit unit) const override;

    /// Fixes the random stream that seeds the engine; returns the number of streams used.
    int64_t AssignStreams(int64_t stream);

  private:
    void DoInitialize() override;
    void DoDispose() override;

    void Start();
    /// Carries out the engine's actions, and sets its timer.
    void Act();
    void Perform(const manetd_action& action);
    void Wake();
    void SensePosition();
    void SenseCharge();

    void SendMessage(Ipv4Address to, const manetd_action& action);
    void TakeMessage(Ptr<const Packet> datagram, const Ipv4Header& header);
    void SendArp(Ipv4Address to);
    void TakeArp(Ptr<NetDevice> device,
                 Ptr<const Packet> packet,
                 uint16_t protocol,
                 const Address& from,
                 const Address& to,
                 NetDevice::PacketType type);
    /// The neighbour with a hardware address, or 0.
    uint32_t NeighborAt(Mac48Address mac) const;

    /// Sends data by the table, or hands it to the engine. False if it found no route.
    bool SendData(Ptr<const Packet> body, const Ipv4Header& header);
    Ptr<Ipv4Route> RouteVia(Ipv4Address gateway, Ipv4Address to, Ptr<NetDevice> device) const;

    std::string m_profile;
    std::string m_settings;
    bool m_positions{true};
    bool m_silentDriver{false};
    TracedCallback<Ipv4Address, const manetd_station&> m_reading;
    TracedCallback<const Ipv4Header&, Ptr<const Packet>> m_refused;
    TracedCallback<const std::string&> m_notice;

    Ptr<UniformRandomVariable> m_random;
    Ptr<Ipv4L3Protocol> m_ipv4;
    Ptr<NetDevice> m_device;
    Ipv4InterfaceAddress m_address;
    std::unique_ptr<manetd_engine, decltype(&manetd_free)> m_engine{nullptr, manetd_free};
    std::unique_ptr<Stations> m_stations;
    std::map<Ipv4Address, std::vector<manetd_next_hop>> m_routes;
    std::map<Mac48Address, Ipv4Address> m_neighbors;
    EventId m_timer;
    bool m_acting{false};
};

/// For InternetStackHelper::SetRoutingHelper.
class Helper : public Ipv4RoutingHelper
{
  public:
    Helper* Copy() const override;
    Ptr<Ipv4RoutingProtocol> Create(Ptr<Node> node) const override;
    /// Sets an attribute of RoutingProtocol: Profile, Settings, Positions or SilentDriver.
    void Set(const std::string& name, const AttributeValue& value);

  private:
    ObjectFactory m_factory{RoutingProtocol::GetTypeId().GetName()};
};

} // namespace ns3::manetd

#endif
