// SPDX-License-Identifier: GPL-2.0-only

#ifndef SCENARIO_OVERHEAD_H
#define SCENARIO_OVERHEAD_H

#include "results.h"

#include <ns3/packet.h>

#include <map>
#include <set>

/// Counts control traffic, and times route discoveries, from the bytes that pass between each
/// node and its radio. So every protocol is measured in the same way.
class Overhead
{
  public:
    Overhead();
    Overhead(const Overhead&) = delete;

    void Report(Results& results, size_t delivered) const;

  private:
    struct Discovery
    {
        bool open{false};
        double began{0};
        double lastRequest{0};
        std::set<uint32_t> requests;
    };

    void Sent(ns3::Ptr<const ns3::Packet> frame);
    void Received(ns3::Ptr<const ns3::Packet> frame);
    void Requested(uint32_t origin, uint32_t destination, uint32_t id);

    double m_packets{0};
    double m_bytes{0};
    double m_hellos{0};
    double m_receipts{0};
    double m_discoveries{0};
    /// By origin and destination.
    std::map<std::pair<uint32_t, uint32_t>, Discovery> m_latest;
    std::vector<double> m_latencies;
};

#endif
