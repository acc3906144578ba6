// SPDX-License-Identifier: GPL-2.0-only

#include "manetd-routing-protocol.h"

#include "manetd-stations.h"

#include <ns3/arp-cache.h>
#include <ns3/arp-header.h>
#include <ns3/arp-l3-protocol.h>
#include <ns3/boolean.h>
#include <ns3/energy-source-container.h>
#include <ns3/hash.h>
#include <ns3/ipv4-interface.h>
#include <ns3/ipv4-route.h>
#include <ns3/mobility-model.h>
#include <ns3/node.h>
#include <ns3/output-stream-wrapper.h>
#include <ns3/simulator.h>
#include <ns3/string.h>
#include <ns3/udp-header.h>

#include <array>

namespace ns3::manetd
{

NS_OBJECT_ENSURE_REGISTERED(RoutingProtocol);

namespace
{

constexpr uint32_t LOOPBACK = 0;
constexpr uint32_t MESH = 1;
constexpr uint8_t TCP = 6;
constexpr uint8_t UDP = 17;
// As the daemon marks its messages. Only a MAC with QoS heeds the priority.
constexpr uint8_t CONTROL_TOS = 0xc0;
constexpr uint8_t CONTROL_PRIORITY = 6;
// A satellite receiver's usual rate, and the daemon's for batteries.
constexpr double POSITION_EVERY_S = 1;
constexpr double CHARGE_EVERY_S = 30;
// The plane is laid on the Earth at 0 N, 0 E, with x to the east.
constexpr double METRES_A_DEGREE_NORTH = 110574.3;
constexpr double METRES_A_DEGREE_EAST = 111319.5;

uint64_t
Clock()
{
    return Now().GetNanoSeconds();
}

std::vector<uint8_t>
BytesOf(Ptr<const Packet> packet)
{
    std::vector<uint8_t> bytes(packet->GetSize());
    packet->CopyData(bytes.data(), bytes.size());
    return bytes;
}

std::vector<uint8_t>
BytesOf(Ptr<const Packet> body, const Ipv4Header& header)
{
    Ptr<Packet> whole = body->Copy();
    whole->AddHeader(header);
    return BytesOf(whole);
}

bool
IsControl(Ptr<const Packet> body, const Ipv4Header& header)
{
    UdpHeader udp;
    return header.GetProtocol() == UDP && header.GetFragmentOffset() == 0 &&
           body->GetSize() > udp.GetSerializedSize() && body->PeekHeader(udp) > 0 &&
           udp.GetDestinationPort() == MANETD_PORT;
}

/// Hashes a flow to one next hop by weight, as Linux does with fib_multipath_hash_policy=1.
uint32_t
Choose(const std::vector<manetd_next_hop>& hops,
       Ptr<const Packet> body,
       const Ipv4Header& header,
       Ipv4Address salt)
{
    std::array<uint32_t, 4> flow{salt.Get(),
                                 header.GetSource().Get(),
                                 header.GetDestination().Get()};
    const bool whole = header.IsLastFragment() && header.GetFragmentOffset() == 0;
    if (whole && (header.GetProtocol() == UDP || header.GetProtocol() == TCP))
    {
        body->CopyData(reinterpret_cast<uint8_t*>(&flow[3]), sizeof flow[3]);
    }
    uint64_t total = 0;
    for (const auto& hop : hops)
    {
        total += hop.weight;
    }
    uint64_t point = Hash32(reinterpret_cast<const char*>(flow.data()), sizeof flow) * total >> 32;
    auto hop = hops.begin();
    for (; point >= hop->weight; ++hop)
    {
        point -= hop->weight;
    }
    return hop->address;
}

} // namespace

TypeId
RoutingProtocol::GetTypeId()
{
    static TypeId id =
        TypeId("ns3::manetd::RoutingProtocol")
            .SetParent<Ipv4RoutingProtocol>()
            .AddConstructor<RoutingProtocol>()
            .AddAttribute("Profile",
                          "The named set of mechanisms.",
                          StringValue("default"),
                          MakeStringAccessor(&RoutingProtocol::m_profile),
                          MakeStringChecker())
            .AddAttribute("Settings",
                          "Changes to the profile, such as receipts=false,jitter=10ms.",
                          StringValue(""),
                          MakeStringAccessor(&RoutingProtocol::m_settings),
                          MakeStringChecker())
            .AddAttribute("Positions",
                          "Whether the node knows its position and velocity.",
                          BooleanValue(true),
                          MakeBooleanAccessor(&RoutingProtocol::m_positions),
                          MakeBooleanChecker())
            .AddAttribute("SilentDriver",
                          "Whether the Wi-Fi driver reports nothing about any neighbour.",
                          BooleanValue(false),
                          MakeBooleanAccessor(&RoutingProtocol::m_silentDriver),
                          MakeBooleanChecker())
            .AddTraceSource("Reading",
                            "The engine is told what the driver knows of a neighbour.",
                            MakeTraceSourceAccessor(&RoutingProtocol::m_reading),
                            "ns3::manetd::RoutingProtocol::ReadingCallback")
            .AddTraceSource("Refused",
                            "A packet has waited for a route in vain.",
                            MakeTraceSourceAccessor(&RoutingProtocol::m_refused),
                            "ns3::manetd::RoutingProtocol::RefusedCallback")
            .AddTraceSource("Notice",
                            "A line of the daemon's log.",
                            MakeTraceSourceAccessor(&RoutingProtocol::m_notice),
                            "ns3::manetd::RoutingProtocol::NoticeCallback");
    return id;
}

RoutingProtocol::RoutingProtocol()
    : m_random(CreateObject<UniformRandomVariable>())
{
}

RoutingProtocol::~RoutingProtocol() = default;

int64_t
RoutingProtocol::AssignStreams(int64_t stream)
{
    m_random->SetStream(stream);
    return 1;
}

void
RoutingProtocol::SetIpv4(Ptr<Ipv4> ipv4)
{
    m_ipv4 = ipv4->GetObject<Ipv4L3Protocol>();
}

void
RoutingProtocol::DoInitialize()
{
    NS_ABORT_MSG_UNLESS(m_ipv4->GetNInterfaces() == 2 && m_ipv4->GetNAddresses(MESH) == 1 &&
                            DynamicCast<WifiNetDevice>(m_ipv4->GetNetDevice(MESH)),
                        "manetd needs a node with one Wi-Fi interface that has one address");
    m_device = m_ipv4->GetNetDevice(MESH);
    m_address = m_ipv4->GetAddress(MESH, 0);
    // Real daemons never start in the same microsecond, and their first hellos would all collide.
    Simulator::Schedule(Seconds(m_random->GetValue(0, 0.1)), &RoutingProtocol::Start, this);
    Ipv4RoutingProtocol::DoInitialize();
}

void
RoutingProtocol::DoDispose()
{
    m_timer.Cancel();
    m_engine.reset();
    m_ipv4 = nullptr;
    m_device = nullptr;
    Ipv4RoutingProtocol::DoDispose();
}

void
RoutingProtocol::Start()
{
    if (m_engine)
    {
        return;
    }
    std::array<char, 1024> error{};
    const uint64_t seed = m_random->GetInteger(0, INT32_MAX);
    m_engine.reset(manetd_new(Clock(),
                              m_address.GetLocal().Get(),
                              m_address.GetMask().GetPrefixLength(),
                              m_profile.c_str(),
                              m_settings.c_str(),
                              seed << 32 | m_address.GetLocal().Get(),
                              error.data(),
                              error.size()));
    NS_ABORT_MSG_UNLESS(m_engine, error.data());

    auto read = [this](Mac48Address mac, const manetd_station& station) {
        if (const uint32_t neighbor = NeighborAt(mac); neighbor && !m_silentDriver)
        {
            m_reading(Ipv4Address(neighbor), station);
            manetd_radio(m_engine.get(), Clock(), neighbor, station);
            Act();
        }
    };
    m_stations = std::make_unique<Stations>(DynamicCast<WifiNetDevice>(m_device), read);
    m_device->GetNode()->RegisterProtocolHandler(MakeCallback(&RoutingProtocol::TakeArp, this),
                                                 ArpL3Protocol::PROT_NUMBER,
                                                 m_device);
    if (!m_ipv4->IsUp(MESH))
    {
        NotifyInterfaceDown(MESH);
    }
    SensePosition();
    SenseCharge();
    Act();
}

void
RoutingProtocol::NotifyInterfaceUp(uint32_t interface)
{
    if (m_engine && interface == MESH)
    {
        manetd_interface(m_engine.get(), Clock(), true);
        Act();
    }
}

void
RoutingProtocol::NotifyInterfaceDown(uint32_t interface)
{
    if (m_engine && interface == MESH)
    {
        manetd_interface(m_engine.get(), Clock(), false);
        Act();
    }
}

void
RoutingProtocol::NotifyAddAddress(uint32_t, Ipv4InterfaceAddress)
{
    NS_ABORT_MSG_IF(m_device, "manetd's address must not change while the simulation runs");
}

void
RoutingProtocol::NotifyRemoveAddress(uint32_t interface, Ipv4InterfaceAddress address)
{
    NotifyAddAddress(interface, address);
}

void
RoutingProtocol::SensePosition()
{
    auto mobility = m_ipv4->GetObject<MobilityModel>();
    if (!m_positions || !mobility)
    {
        return;
    }
    const Vector place = mobility->GetPosition();
    const Vector velocity = mobility->GetVelocity();
    manetd_position(m_engine.get(),
                    Clock(),
                    place.y / METRES_A_DEGREE_NORTH,
                    place.x / METRES_A_DEGREE_EAST,
                    velocity.y,
                    velocity.x);
    Act();
    Simulator::Schedule(Seconds(POSITION_EVERY_S), &RoutingProtocol::SensePosition, this);
}

void
RoutingProtocol::SenseCharge()
{
    auto sources = m_ipv4->GetObject<EnergySourceContainer>();
    if (!sources || sources->GetN() == 0)
    {
        return;
    }
    manetd_charge(m_engine.get(), Clock(), sources->Get(0)->GetEnergyFraction());
    Act();
    Simulator::Schedule(Seconds(CHARGE_EVERY_S), &RoutingProtocol::SenseCharge, this);
}

void
RoutingProtocol::Wake()
{
    manetd_timer(m_engine.get(), Clock());
    Act();
}

void
RoutingProtocol::Act()
{
    // A released packet is reported as sent, which leads back here.
    if (std::exchange(m_acting, true))
    {
        return;
    }
    for (manetd_action action; manetd_poll(m_engine.get(), &action);)
    {
        Perform(action);
    }
    m_acting = false;

    const uint64_t deadline = manetd_deadline(m_engine.get());
    if (deadline == MANETD_NEVER)
    {
        return;
    }
    const Time wait = NanoSeconds(std::max(deadline, Clock()) - Clock());
    if (m_timer.IsExpired() || wait < Simulator::GetDelayLeft(m_timer))
    {
        m_timer.Cancel();
        m_timer = Simulator::Schedule(wait, &RoutingProtocol::Wake, this);
    }
}

void
RoutingProtocol::Perform(const manetd_action& action)
{
    const Ipv4Address address(action.address);
    switch (action.kind)
    {
    case MANETD_SEND:
        return SendMessage(address, action);
    case MANETD_BROADCAST:
        // The daemon uses 255.255.255.255, on which ns-3's AODV doesn't listen.
        return SendMessage(m_address.GetBroadcast(), action);
    case MANETD_PROBE_KERNEL:
        return SendArp(address);
    case MANETD_SET_ROUTE:
        m_routes.erase(address);
        if (action.next_hop_count > 0)
        {
            m_routes[address].assign(action.next_hops, action.next_hops + action.next_hop_count);
        }
        return;
    case MANETD_RELEASE:
    case MANETD_REFUSE: {
        auto body = ns3::Create<Packet>(action.bytes, action.length);
        Ipv4Header header;
        body->RemoveHeader(header);
        if (action.kind == MANETD_REFUSE || !SendData(body, header))
        {
            m_refused(header, body);
        }
        return;
    }
    case MANETD_NOTICE:
        return m_notice(std::string(action.bytes, action.bytes + action.length));
    }
}

void
RoutingProtocol::SendMessage(Ipv4Address to, const manetd_action& action)
{
    auto packet = ns3::Create<Packet>(action.bytes, action.length);
    UdpHeader udp;
    udp.SetSourcePort(MANETD_PORT);
    udp.SetDestinationPort(MANETD_PORT);
    if (Node::ChecksumEnabled())
    {
        udp.EnableChecksums();
        udp.InitializeChecksum(m_address.GetLocal(), to, UDP);
    }
    packet->AddHeader(udp);
    SocketIpTtlTag ttl;
    ttl.SetTtl(std::max<uint8_t>(action.ttl, 1));
    packet->AddPacketTag(ttl);
    SocketIpTosTag tos;
    tos.SetTos(CONTROL_TOS);
    packet->AddPacketTag(tos);
    SocketPriorityTag priority;
    priority.SetPriority(CONTROL_PRIORITY);
    packet->AddPacketTag(priority);
    m_ipv4->Send(packet, m_address.GetLocal(), to, UDP, RouteVia(to, to, m_device));
}

void
RoutingProtocol::TakeMessage(Ptr<const Packet> datagram, const Ipv4Header& header)
{
    // As the daemon does, so that no packet waits for ARP.
    const Ipv4Address from = header.GetSource();
    m_neighbors[m_stations->GetTransmitter()] = from;
    auto cache = m_ipv4->GetInterface(MESH)->GetArpCache();
    if (!cache->Lookup(from))
    {
        ArpCache::Entry* entry = cache->Add(from);
        entry->SetMacAddress(m_stations->GetTransmitter());
        entry->MarkPermanent();
    }

    const auto bytes = BytesOf(datagram);
    const size_t skipped = UdpHeader().GetSerializedSize();
    manetd_message(m_engine.get(),
                   Clock(),
                   from.Get(),
                   header.GetTtl(),
                   bytes.data() + skipped,
                   bytes.size() - skipped);
    Act();
}

void
RoutingProtocol::SendArp(Ipv4Address to)
{
    if (ArpCache::Entry* entry = m_ipv4->GetInterface(MESH)->GetArpCache()->Lookup(to))
    {
        ArpHeader arp;
        arp.SetRequest(m_device->GetAddress(), m_address.GetLocal(), entry->GetMacAddress(), to);
        auto packet = ns3::Create<Packet>();
        packet->AddHeader(arp);
        SocketPriorityTag priority;
        priority.SetPriority(CONTROL_PRIORITY);
        packet->AddPacketTag(priority);
        m_device->Send(packet, entry->GetMacAddress(), ArpL3Protocol::PROT_NUMBER);
    }
}

void
RoutingProtocol::TakeArp(Ptr<NetDevice>,
                         Ptr<const Packet> packet,
                         uint16_t,
                         const Address&,
                         const Address&,
                         NetDevice::PacketType)
{
    ArpHeader arp;
    if (packet->PeekHeader(arp) > 0 && arp.IsReply())
    {
        manetd_kernel_answered(m_engine.get(), Clock(), arp.GetSourceIpv4Address().Get());
        Act();
    }
}

uint32_t
RoutingProtocol::NeighborAt(Mac48Address mac) const
{
    const auto found = m_neighbors.find(mac);
    return found == m_neighbors.end() ? 0 : found->second.Get();
}

Ptr<Ipv4Route>
RoutingProtocol::RouteVia(Ipv4Address gateway, Ipv4Address to, Ptr<NetDevice> device) const
{
    auto route = ns3::Create<Ipv4Route>();
    route->SetSource(m_ipv4->GetAddress(MESH, 0).GetLocal());
    route->SetDestination(to);
    route->SetGateway(gateway);
    route->SetOutputDevice(device);
    return route;
}

Ptr<Ipv4Route>
RoutingProtocol::RouteOutput(Ptr<Packet>,
                             const Ipv4Header& header,
                             Ptr<NetDevice>,
                             Socket::SocketErrno& error)
{
    const Ipv4Address to = header.GetDestination();
    error = to.IsMulticast() ? Socket::ERROR_NOROUTETOHOST : Socket::ERROR_NOTERROR;
    if (to.IsMulticast())
    {
        return nullptr;
    }
    if (!m_ipv4->IsUnicast(to))
    {
        return RouteVia(to, to, m_ipv4->GetNetDevice(MESH));
    }
    // The packet has no headers yet. It comes back whole, to RouteInput.
    return RouteVia(Ipv4Address::GetLoopback(), to, m_ipv4->GetNetDevice(LOOPBACK));
}

bool
RoutingProtocol::RouteInput(Ptr<const Packet> packet,
                            const Ipv4Header& header,
                            Ptr<const NetDevice> device,
                            UnicastForwardCallback,
                            MulticastForwardCallback,
                            LocalDeliverCallback deliver,
                            ErrorCallback)
{
    const Ipv4Address to = header.GetDestination();
    const uint32_t interface = m_ipv4->GetInterfaceForDevice(device);
    const bool ours = m_ipv4->IsDestinationAddress(to, interface);
    if (interface == LOOPBACK && !ours)
    {
        Start();
        SendData(packet, header);
        return true;
    }
    if (interface == MESH && ours && IsControl(packet, header))
    {
        if (m_engine)
        {
            TakeMessage(packet, header);
        }
        return true;
    }
    const bool transit = !ours && header.GetTtl() > 1;
    if (m_engine && interface == MESH && m_ipv4->IsUnicast(to))
    {
        const auto bytes = BytesOf(packet, header);
        const uint32_t from = NeighborAt(m_stations->GetTransmitter());
        manetd_received(m_engine.get(), Clock(), from, transit, bytes.data(), bytes.size());
        m_stations->NoteTraffic();
    }
    // A kernel has dealt with a packet before its daemon can react to it.
    bool handled = ours;
    if (ours)
    {
        deliver(packet, header, interface);
    }
    else if (m_engine && transit)
    {
        Ipv4Header onward = header;
        onward.SetTtl(header.GetTtl() - 1);
        handled = SendData(packet, onward);
    }
    if (m_engine)
    {
        Act();
    }
    return handled;
}

bool
RoutingProtocol::SendData(Ptr<const Packet> body, const Ipv4Header& header)
{
    const Ipv4Address to = header.GetDestination();
    const auto bytes = BytesOf(body, header);
    const auto route = m_routes.find(to);
    const bool routed = route != m_routes.end();
    if (routed)
    {
        const uint32_t next = Choose(route->second, body, header, m_address.GetLocal());
        m_ipv4->SendWithHeader(body->Copy(), header, RouteVia(Ipv4Address(next), to, m_device));
        manetd_sent(m_engine.get(), Clock(), next, bytes.data(), bytes.size());
        m_stations->NoteTraffic();
    }
    else
    {
        const bool transit = header.GetSource() != m_address.GetLocal();
        manetd_unrouted(m_engine.get(), Clock(), transit, bytes.data(), bytes.size());
    }
    Act();
    return routed;
}

void
RoutingProtocol::PrintRoutingTable(Ptr<OutputStreamWrapper> stream, Time::Unit unit) const
{
    std::ostream& out = *stream->GetStream();
    out << "manetd at " << m_address.GetLocal() << ", " << Now().As(unit) << '\n';
    for (const auto& [destination, hops] : m_routes)
    {
        out << destination;
        for (const auto& hop : hops)
        {
            out << " via " << Ipv4Address(hop.address) << " weight " << hop.weight;
        }
        out << '\n';
    }
}

Helper*
Helper::Copy() const
{
    return new Helper(*this);
}

Ptr<Ipv4RoutingProtocol>
Helper::Create(Ptr<Node> node) const
{
    auto protocol = m_factory.Create<RoutingProtocol>();
    node->AggregateObject(protocol);
    return protocol;
}

void
Helper::Set(const std::string& name, const AttributeValue& value)
{
    m_factory.Set(name, value);
}

} // namespace ns3::manetd
