// SPDX-License-Identifier: GPL-2.0-only

#include "overhead.h"

#include "frame.h"
#include "manetd.h"
#include "traffic.h"

#include <ns3/config.h>
#include <ns3/simulator.h>

using namespace ns3;

namespace
{

// RFC 3561, 5, and docs/reference/wire.md.
constexpr uint32_t REQUEST = 1;
constexpr uint32_t REPLY = 2;
constexpr uint32_t RECEIPT = 65;
constexpr size_t REPLY_BYTES = 20;
constexpr uint32_t SENDER_EXTENSION = 64;
constexpr uint32_t ANSWER_EXTENSION = 70;
// RFC 3626, 3.3.
constexpr uint16_t OLSR_PORT = 698;
constexpr uint32_t OLSR_HELLO = 1;
/// A request this long after the last begins a new discovery. AODV's first wait is 2.8 s.
constexpr double ABANDONED_S = 3;

/// Where the value of a reply's extension begins.
std::optional<size_t>
FindExtension(const Frame& reply, uint32_t type)
{
    for (size_t at = REPLY_BYTES; at < reply.PayloadSize(); at += 2 + reply.Field(at + 1, 1))
    {
        if (reply.Field(at, 1) == type)
        {
            return at + 2;
        }
    }
    return std::nullopt;
}

size_t
CountOlsrHellos(const Frame& frame)
{
    size_t count = 0;
    for (size_t at = 4; at < frame.PayloadSize(); at += std::max(frame.Field(at + 2, 2), 1U))
    {
        count += frame.Field(at, 1) == OLSR_HELLO;
    }
    return count;
}

} // namespace

Overhead::Overhead()
{
    const std::string mac = "/NodeList/*/DeviceList/*/$ns3::WifiNetDevice/Mac/";
    Config::ConnectWithoutContext(mac + "MacTx", MakeCallback(&Overhead::Sent, this));
    Config::ConnectWithoutContext(mac + "MacRx", MakeCallback(&Overhead::Received, this));
}

void
Overhead::Sent(Ptr<const Packet> packet)
{
    const Frame frame(packet);
    if (frame.Port() == Traffic::PORT)
    {
        return;
    }
    ++m_packets;
    m_bytes += frame.Size();
    if (frame.Port() == OLSR_PORT)
    {
        m_hellos += CountOlsrHellos(frame);
    }
    if (frame.Port() != MANETD_PORT)
    {
        return;
    }
    const uint32_t type = frame.Field(0, 1);
    const bool broadcast = (frame.Destination() & 0xffff) == 0xffff;
    m_hellos += type == REPLY && broadcast;
    m_receipts += type == RECEIPT;
    if (type == REQUEST && frame.Field(16, 4) == frame.Source())
    {
        Requested(frame.Source(), frame.Field(8, 4), frame.Field(4, 4));
    }
}

void
Overhead::Requested(uint32_t origin, uint32_t destination, uint32_t id)
{
    const double now = Now().GetSeconds();
    Discovery& discovery = m_latest[{origin, destination}];
    if (discovery.requests.count(id) > 0)
    {
        return;
    }
    if (!discovery.open || now - discovery.lastRequest > ABANDONED_S)
    {
        ++m_discoveries;
        discovery = {true, now, now, {}};
    }
    discovery.lastRequest = now;
    discovery.requests.insert(id);
}

void
Overhead::Received(Ptr<const Packet> packet)
{
    const Frame frame(packet);
    if (frame.Port() != MANETD_PORT || frame.Field(0, 1) != REPLY ||
        frame.Field(12, 4) != frame.Destination())
    {
        return;
    }
    Discovery& discovery = m_latest[{frame.Destination(), frame.Field(4, 4)}];
    // manetd also sends replies to checks, and unasked.
    const auto answer = FindExtension(frame, ANSWER_EXTENSION);
    const bool answers = answer ? discovery.requests.count(frame.Field(*answer, 4)) > 0
                                : !FindExtension(frame, SENDER_EXTENSION);
    if (answers && std::exchange(discovery.open, false))
    {
        m_latencies.push_back((Now().GetSeconds() - discovery.began) * 1000);
    }
}

void
Overhead::Report(Results& results, size_t delivered) const
{
    results.insert(results.end(),
                   {{"discovery_latency_ms", Median(m_latencies)},
                    {"discoveries_per_s", Ratio(m_discoveries, Now().GetSeconds())},
                    {"hellos", m_hellos},
                    {"receipts", m_receipts},
                    {"control_packets", m_packets},
                    {"control_bytes", m_bytes},
                    {"control_packets_per_delivered", Ratio(m_packets, delivered)},
                    {"control_bytes_per_delivered", Ratio(m_bytes, delivered)}});
}
