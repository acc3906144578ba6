// SPDX-License-Identifier: GPL-2.0-only

#ifndef MANETD_STATIONS_H
#define MANETD_STATIONS_H

#include "manetd.h"

#include <ns3/event-id.h>
#include <ns3/mac48-address.h>
#include <ns3/nstime.h>
#include <ns3/phy-entity.h>
#include <ns3/wifi-net-device.h>

#include <cmath>
#include <functional>
#include <map>
#include <set>

namespace ns3::manetd
{

/// What a Wi-Fi driver knows of the stations around it, read as often as the daemon reads it.
class Stations
{
  public:
    using Reader = std::function<void(Mac48Address, const manetd_station&)>;

    /// It must outlive the device's last frame.
    Stations(Ptr<WifiNetDevice> device, Reader reader);

    /// Who sent the frame that is being passed up the stack.
    Mac48Address GetTransmitter() const;
    /// Data has just been sent or received, so readings are wanted often.
    void NoteTraffic();

  private:
    void Heard(Ptr<const Packet> frame,
               uint16_t megahertz,
               WifiTxVector vector,
               MpduInfo aggregation,
               SignalNoiseDbm power,
               uint16_t station);
    void Sending(WifiConstPsduMap frames, WifiTxVector vector, double watts);
    void GaveUp(Mac48Address station);
    manetd_station& Change(Mac48Address station);
    void ScheduleReading();
    void Read();

    Mac48Address m_own;
    /// What a driver reports for a station that has been sent nothing.
    uint32_t m_basicKbps;
    Reader m_reader;
    Mac48Address m_transmitter;
    std::map<Mac48Address, manetd_station> m_stations;
    std::set<Mac48Address> m_changed;
    Time m_lastRead;
    Time m_busyUntil;
    EventId m_reading;
};

} // namespace ns3::manetd

#endif
