// SPDX-License-Identifier: GPL-2.0-only

#include "manetd-stations.h"

#include <ns3/simulator.h>
#include <ns3/wifi-phy.h>
#include <ns3/wifi-psdu.h>
#include <ns3/wifi-remote-station-manager.h>

namespace ns3::manetd
{

// The daemon's times, from src/linux/radio/watcher.rs.
constexpr int BUSY_READ_MS = 20;
constexpr int IDLE_READ_MS = 1000;
constexpr int LINGER_MS = 600;

Stations::Stations(Ptr<WifiNetDevice> device, Reader reader)
    : m_own(Mac48Address::ConvertFrom(device->GetAddress())),
      m_basicKbps(
          device->GetPhy()->GetDefaultMode().GetDataRate(device->GetPhy()->GetChannelWidth()) /
          1000),
      m_reader(std::move(reader))
{
    auto phy = device->GetPhy();
    phy->TraceConnectWithoutContext("MonitorSnifferRx", MakeCallback(&Stations::Heard, this));
    phy->TraceConnectWithoutContext("PhyTxPsduBegin", MakeCallback(&Stations::Sending, this));
    device->GetRemoteStationManager()->TraceConnectWithoutContext(
        "MacTxFinalDataFailed",
        MakeCallback(&Stations::GaveUp, this));
}

Mac48Address
Stations::GetTransmitter() const
{
    return m_transmitter;
}

void
Stations::NoteTraffic()
{
    m_busyUntil = Now() + MilliSeconds(LINGER_MS);
    ScheduleReading();
}

void
Stations::Heard(Ptr<const Packet> frame,
                uint16_t,
                WifiTxVector,
                MpduInfo,
                SignalNoiseDbm power,
                uint16_t)
{
    WifiMacHeader header;
    frame->PeekHeader(header);
    // A card filters out what is meant for others.
    if (header.IsData() && (header.GetAddr1() == m_own || header.GetAddr1().IsGroup()))
    {
        m_transmitter = header.GetAddr2();
        Change(m_transmitter).signal_dbm = static_cast<float>(power.signal);
    }
}

void
Stations::Sending(WifiConstPsduMap frames, WifiTxVector vector, double)
{
    const WifiMacHeader& header = frames.begin()->second->GetHeader(0);
    if (header.IsData() && !header.GetAddr1().IsGroup())
    {
        manetd_station& station = Change(header.GetAddr1());
        ++(header.IsRetry() ? station.retries : station.frames);
        station.bitrate_kbps = vector.GetMode().GetDataRate(vector) / 1000;
    }
}

void
Stations::GaveUp(Mac48Address station)
{
    ++Change(station).failures;
}

manetd_station&
Stations::Change(Mac48Address station)
{
    m_changed.insert(station);
    ScheduleReading();
    return m_stations.try_emplace(station, manetd_station{NAN, m_basicKbps, 0, 0, 0}).first->second;
}

void
Stations::ScheduleReading()
{
    const Time period = MilliSeconds(Now() < m_busyUntil ? BUSY_READ_MS : IDLE_READ_MS);
    const Time wait = Max(m_lastRead + period - Now(), Time(0));
    if (!m_changed.empty() && (m_reading.IsExpired() || wait < Simulator::GetDelayLeft(m_reading)))
    {
        m_reading.Cancel();
        m_reading = Simulator::Schedule(wait, &Stations::Read, this);
    }
}

void
Stations::Read()
{
    m_lastRead = Now();
    for (Mac48Address station : std::exchange(m_changed, {}))
    {
        m_reader(station, m_stations.at(station));
    }
}

} // namespace ns3::manetd
