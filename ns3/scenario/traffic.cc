// SPDX-License-Identifier: GPL-2.0-only

#include "traffic.h"

#include "manetd-routing-protocol.h"

#include <ns3/inet-socket-address.h>
#include <ns3/node.h>
#include <ns3/simulator.h>
#include <ns3/udp-header.h>
#include <ns3/udp-l4-protocol.h>
#include <ns3/udp-socket-factory.h>

#include <cstring>
#include <numeric>

using namespace ns3;

namespace
{

constexpr double IN_TIME_S = 1;

uint32_t
IndexOf(Ptr<const Packet> payload)
{
    uint32_t index = 0;
    payload->CopyData(reinterpret_cast<uint8_t*>(&index), sizeof index);
    return index;
}

} // namespace

Traffic::Traffic(const Network& network, const std::vector<Flow>& flows)
    : m_network(network)
{
    const NodeContainer& nodes = network.Nodes();
    for (auto node = nodes.Begin(); node != nodes.End(); ++node)
    {
        auto sink = Socket::CreateSocket(*node, UdpSocketFactory::GetTypeId());
        sink->Bind(InetSocketAddress(Ipv4Address::GetAny(), PORT));
        sink->SetRecvCallback(MakeCallback(&Traffic::Receive, this));
        (*node)->GetObject<Ipv4L3Protocol>()->TraceConnectWithoutContext(
            "Drop",
            MakeCallback(&Traffic::Dropped, this));
        if (auto engine = (*node)->GetObject<manetd::RoutingProtocol>())
        {
            engine->TraceConnectWithoutContext("Refused", MakeCallback(&Traffic::Unrouted, this));
        }
    }
    for (const Flow& flow : flows)
    {
        auto socket = Socket::CreateSocket(nodes.Get(flow.source), UdpSocketFactory::GetTypeId());
        socket->Bind();
        const Time start = Seconds(flow.start);
        Simulator::ScheduleWithContext(flow.source, start, &Traffic::Send, this, flow, socket, 0U);
    }
}

void
Traffic::Send(Flow flow, Ptr<Socket> socket, uint32_t count)
{
    const uint32_t index = m_packets.size();
    const bool hasPath = m_network.HasPath(flow.source, flow.sink);
    m_packets.push_back({flow.source, flow.sink, Now().GetSeconds(), hasPath});
    std::vector<uint8_t> payload(flow.bytes);
    std::memcpy(payload.data(), &index, sizeof index);
    const InetSocketAddress to(Network::AddressOf(flow.sink), PORT);
    if (socket->SendTo(payload.data(), payload.size(), 0, to) < 0)
    {
        m_packets[index].metNoRoute = true;
    }
    const double next = flow.start + (count + 1) / flow.rate;
    if (next < flow.stop)
    {
        Simulator::Schedule(Seconds(next) - Now(), &Traffic::Send, this, flow, socket, count + 1);
    }
}

void
Traffic::Receive(Ptr<Socket> socket)
{
    while (auto payload = socket->Recv())
    {
        Fate& fate = m_packets.at(IndexOf(payload));
        m_duplicates += fate.delay.has_value();
        fate.delay = fate.delay.value_or(Now().GetSeconds() - fate.sent);
    }
}

void
Traffic::Dropped(const Ipv4Header& header,
                 Ptr<const Packet> body,
                 Ipv4L3Protocol::DropReason reason,
                 Ptr<Ipv4>,
                 uint32_t)
{
    if (reason == Ipv4L3Protocol::DROP_NO_ROUTE || reason == Ipv4L3Protocol::DROP_ROUTE_ERROR)
    {
        Unrouted(header, body);
    }
}

void
Traffic::Unrouted(const Ipv4Header& header, Ptr<const Packet> body)
{
    if (header.GetProtocol() != UdpL4Protocol::PROT_NUMBER || header.GetFragmentOffset() != 0)
    {
        return;
    }
    Ptr<Packet> payload = body->Copy();
    UdpHeader udp;
    payload->RemoveHeader(udp);
    if (udp.GetDestinationPort() == PORT)
    {
        m_packets.at(IndexOf(payload)).metNoRoute = true;
    }
}

size_t
Traffic::Delivered() const
{
    return std::count_if(m_packets.begin(), m_packets.end(), [](const Fate& fate) {
        return fate.delay.has_value();
    });
}

void
Traffic::Report(Results& results) const
{
    double possible = 0;
    double inTime = 0;
    double unrouted = 0;
    std::vector<double> delays;
    for (const Fate& fate : m_packets)
    {
        possible += fate.hadPath;
        inTime += fate.hadPath && fate.delay && *fate.delay <= IN_TIME_S;
        unrouted += fate.metNoRoute && !fate.delay;
        if (fate.delay)
        {
            delays.push_back(*fate.delay * 1000);
        }
    }
    const double totalDelay = std::accumulate(delays.begin(), delays.end(), 0.0);
    results.insert(results.end(),
                   {{"sent", m_packets.size()},
                    {"possible", possible},
                    {"delivered", delays.size()},
                    {"delivery", Ratio(delays.size(), m_packets.size())},
                    {"delivered_of_possible", Ratio(inTime, possible)},
                    {"no_route_drops", unrouted},
                    {"duplicates", m_duplicates},
                    {"delay_ms", Ratio(totalDelay, delays.size())},
                    {"median_delay_ms", Median(delays)}});
}

void
Traffic::List(std::ostream& out) const
{
    out << "packet,source,sink,sent_s,had_path,delay_ms\n" << std::fixed;
    for (size_t index = 0; index < m_packets.size(); ++index)
    {
        const Fate& fate = m_packets[index];
        out << index << ',' << fate.source << ',' << fate.sink << ',' << fate.sent << ','
            << fate.hadPath << ',';
        if (fate.delay)
        {
            out << *fate.delay * 1000;
        }
        out << '\n';
    }
}
