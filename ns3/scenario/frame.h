// SPDX-License-Identifier: GPL-2.0-only

#ifndef SCENARIO_FRAME_H
#define SCENARIO_FRAME_H

#include <ns3/packet.h>

#include <vector>

/// The body of an 802.11 data frame: an LLC header, then ARP or IPv4 without options.
class Frame
{
  public:
    explicit Frame(ns3::Ptr<const ns3::Packet> packet)
        : m_bytes(packet->GetSize())
    {
        packet->CopyData(m_bytes.data(), m_bytes.size());
    }

    /// Without the LLC header.
    size_t Size() const
    {
        return m_bytes.size() - IP;
    }

    bool IsArp() const
    {
        return Number(IP - 2, 2) == 0x0806;
    }

    uint32_t Source() const
    {
        return Number(IP + 12, 4);
    }

    uint32_t Destination() const
    {
        return Number(IP + 16, 4);
    }

    /// The UDP destination port, or 0.
    uint16_t Port() const
    {
        const bool udp = !IsArp() && Number(IP + 9, 1) == 17 && (Number(IP + 6, 2) & 0x1fff) == 0;
        return udp ? Number(UDP + 2, 2) : 0;
    }

    const uint8_t* Payload() const
    {
        return m_bytes.data() + PAYLOAD;
    }

    size_t PayloadSize() const
    {
        return m_bytes.size() - PAYLOAD;
    }

    /// A big-endian number in the UDP payload. Bytes beyond its end are zero.
    uint32_t Field(size_t at, size_t length) const
    {
        return Number(PAYLOAD + at, length);
    }

  private:
    static constexpr size_t IP = 8;
    static constexpr size_t UDP = IP + 20;
    static constexpr size_t PAYLOAD = UDP + 8;

    uint32_t Number(size_t at, size_t length) const
    {
        uint32_t number = 0;
        for (size_t index = at; index < at + length; ++index)
        {
            number = number << 8 | (index < m_bytes.size() ? m_bytes[index] : 0);
        }
        return number;
    }

    std::vector<uint8_t> m_bytes;
};

#endif
