// SPDX-License-Identifier: GPL-2.0-only

#ifndef SCENARIO_TRAFFIC_H
#define SCENARIO_TRAFFIC_H

#include "network.h"
#include "results.h"

#include <ns3/ipv4-l3-protocol.h>
#include <ns3/socket.h>

#include <optional>

/// UDP at a constant rate.
struct Flow
{
    uint32_t source;
    uint32_t sink;
    double start;
    double stop;
    double rate;
    uint32_t bytes;
};

/// Sends the flows, and follows each packet to its fate.
class Traffic
{
  public:
    static constexpr uint16_t PORT = 9000;

    Traffic(const Network& network, const std::vector<Flow>& flows);
    Traffic(const Traffic&) = delete;

    size_t Delivered() const;
    void Report(Results& results) const;
    /// A line of CSV for each packet.
    void List(std::ostream& out) const;

  private:
    struct Fate
    {
        uint32_t source;
        uint32_t sink;
        double sent;
        bool hadPath;
        std::optional<double> delay{};
        bool metNoRoute{false};
    };

    void Send(Flow flow, ns3::Ptr<ns3::Socket> socket, uint32_t count);
    void Receive(ns3::Ptr<ns3::Socket> socket);
    void Dropped(const ns3::Ipv4Header& header,
                 ns3::Ptr<const ns3::Packet> body,
                 ns3::Ipv4L3Protocol::DropReason reason,
                 ns3::Ptr<ns3::Ipv4> ipv4,
                 uint32_t interface);
    void Unrouted(const ns3::Ipv4Header& header, ns3::Ptr<const ns3::Packet> body);

    const Network& m_network;
    /// A packet's payload begins with its index here.
    std::vector<Fate> m_packets;
    size_t m_duplicates{0};
};

#endif
