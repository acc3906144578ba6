// SPDX-License-Identifier: GPL-2.0-only

#include "log.h"

#include "frame.h"
#include "manetd.h"
#include "network.h"
#include "traffic.h"

#include <ns3/config.h>
#include <ns3/simulator.h>
#include <ns3/wifi-mac.h>
#include <ns3/wifi-mpdu.h>

#include <array>
#include <cstring>
#include <iomanip>

using namespace ns3;

namespace
{

std::ostream&
Line(std::ostream* out)
{
    return *out << Now().GetSeconds() << ' ' << Network::AddressOf(Simulator::GetContext()) << ' ';
}

std::string
Describe(const Frame& frame)
{
    if (frame.Port() == Traffic::PORT)
    {
        uint32_t index = 0;
        std::memcpy(&index, frame.Payload(), sizeof index);
        return "Data " + std::to_string(index);
    }
    if (frame.Port() == MANETD_PORT)
    {
        std::array<char, 4096> text{};
        manetd_describe(frame.Payload(), frame.PayloadSize(), text.data(), text.size());
        return text.data();
    }
    return frame.IsArp() ? "ARP" : "Other";
}

void
Note(std::ostream* out, const char* verb, const Frame& frame, const std::string& to)
{
    Line(out) << verb << ' ' << to << ' ' << frame.Size() << ' ' << Describe(frame) << '\n';
}

/// The address of a frame's receiver. Hardware addresses are handed out in the nodes' order.
std::string
Receiver(Ptr<const WifiMpdu> mpdu)
{
    std::array<uint8_t, 6> mac{};
    mpdu->GetHeader().GetAddr1().CopyTo(mac.data());
    std::ostringstream text;
    text << Network::AddressOf((mac[4] << 8 | mac[5]) - 1);
    return mpdu->GetHeader().GetAddr1().IsGroup() ? "all" : text.str();
}

void
Queued(std::ostream* out, Ptr<const WifiMpdu> mpdu)
{
    Note(out, "queues", Frame(mpdu->GetPacket()), Receiver(mpdu));
}

void
Acknowledged(std::ostream* out, Ptr<const WifiMpdu> mpdu)
{
    Note(out, "delivers", Frame(mpdu->GetPacket()), Receiver(mpdu));
}

void
Dropped(std::ostream* out, WifiMacDropReason reason, Ptr<const WifiMpdu> mpdu)
{
    const char* verb = reason == WIFI_MAC_DROP_REACHED_RETRY_LIMIT ? "fails" : "discards";
    Note(out, verb, Frame(mpdu->GetPacket()), Receiver(mpdu));
}

void
Read(std::ostream* out, Ipv4Address neighbor, const manetd_station& station)
{
    Line(out) << "reads " << neighbor << ' ' << station.signal_dbm << " dBm, "
              << station.bitrate_kbps << " kb/s, " << station.frames << " frames, "
              << station.retries << " retries, " << station.failures << " failures\n";
}

void
Noticed(std::ostream* out, const std::string& notice)
{
    Line(out) << "says " << notice << '\n';
}

} // namespace

void
StartLog(std::ostream& out)
{
    out << std::fixed << std::setprecision(4);
    const std::string mac = "/NodeList/*/DeviceList/*/$ns3::WifiNetDevice/Mac/";
    Config::ConnectWithoutContext(mac + "Txop/Queue/Enqueue", MakeBoundCallback(&Queued, &out));
    Config::ConnectWithoutContext(mac + "AckedMpdu", MakeBoundCallback(&Acknowledged, &out));
    Config::ConnectWithoutContext(mac + "DroppedMpdu", MakeBoundCallback(&Dropped, &out));
    const std::string routing = "/NodeList/*/$ns3::manetd::RoutingProtocol/";
    Config::ConnectWithoutContextFailSafe(routing + "Reading", MakeBoundCallback(&Read, &out));
    Config::ConnectWithoutContextFailSafe(routing + "Notice", MakeBoundCallback(&Noticed, &out));
}
