// SPDX-License-Identifier: GPL-2.0-only

// One simulation, for ns3/run, which checks the input. Flows come on standard input, a line each:
// source, sink, start, stop, rate and bytes. It prints `progress SHARE` now and then, and at the
// end `figure NAME VALUE` for each.

#include "log.h"
#include "manetd.h"
#include "network.h"
#include "overhead.h"
#include "traffic.h"

#include <ns3/command-line.h>
#include <ns3/rng-seed-manager.h>
#include <ns3/simulator.h>

#include <array>
#include <fstream>
#include <iomanip>
#include <iostream>

using namespace ns3;

namespace
{

constexpr int PROGRESS_STEPS = 50;

[[noreturn]] void
Fail(const std::string& why)
{
    std::cerr << why << '\n';
    std::exit(2);
}

/// Splits `default+ns3-aodv`, and has the engine judge each profile with its settings.
std::vector<std::string>
Protocols(const std::string& text, const std::string& settings)
{
    std::vector<std::string> names;
    std::istringstream list(text + '+');
    for (std::string name; std::getline(list, name, '+'); names.push_back(name))
    {
        if (name == "ns3-aodv" || name == "ns3-olsr")
        {
            continue;
        }
        std::array<char, 1024> error{};
        manetd_engine* engine =
            manetd_new(0, 1, 16, name.c_str(), settings.c_str(), 0, error.data(), error.size());
        if (!engine)
        {
            Fail(error.data());
        }
        manetd_free(engine);
    }
    return names;
}

std::ofstream
Open(const std::string& path)
{
    std::ofstream file;
    if (!path.empty())
    {
        file.open(path);
        if (!file)
        {
            Fail("can't write " + path);
        }
    }
    return file;
}

} // namespace

int
main(int argc, char** argv)
{
    NetworkOptions options;
    std::string protocol = "default";
    std::string record;
    double seconds = 0;
    uint64_t seed = 1;
    CommandLine line;
    line.AddValue("protocol", "Protocols, joined by +", protocol);
    line.AddValue("settings", "Changes to the profile", options.settings);
    line.AddValue("positions", "Nodes know their positions", options.positions);
    line.AddValue("nodes", "The number of nodes", options.nodes);
    line.AddValue("movement", "An ns-2 movement file", options.movement);
    line.AddValue("silent-driver", "Engines get no radio readings", options.silentDriver);
    line.AddValue("radio", "802.11b or 802.11g", options.radio);
    line.AddValue("range", "In metres", options.range);
    line.AddValue("fading", "Nakagami's m", options.fading);
    line.AddValue("battery", "In joules", options.battery);
    line.AddValue("time", "In seconds", seconds);
    line.AddValue("seed", "Of all chance", seed);
    line.AddValue("record", "A folder for the log, the packets' fates and captures", record);
    line.Parse(argc, argv);
    options.protocols = Protocols(protocol, options.settings);
    options.pcap = record.empty() ? "" : record + "/air";
    std::ofstream log = Open(record.empty() ? "" : record + "/log.txt");
    std::ofstream fates = Open(record.empty() ? "" : record + "/packets.csv");

    std::vector<Flow> flows;
    for (Flow flow{}; std::cin >> flow.source >> flow.sink >> flow.start >> flow.stop >>
                      flow.rate >> flow.bytes;)
    {
        flows.push_back(flow);
    }

    RngSeedManager::SetRun(seed);
    const Network network(options);
    Traffic traffic(network, flows);
    Overhead overhead;
    if (log.is_open())
    {
        StartLog(log);
    }
    for (int step = 1; step <= PROGRESS_STEPS; ++step)
    {
        Simulator::Stop(Seconds(seconds / PROGRESS_STEPS));
        Simulator::Run();
        std::cout << "progress " << static_cast<double>(step) / PROGRESS_STEPS << std::endl;
    }

    Results results;
    traffic.Report(results);
    overhead.Report(results, traffic.Delivered());
    results.emplace_back("energy_j", network.Joules());
    for (const auto& [name, value] : results)
    {
        std::cout << "figure " << name << ' ' << std::setprecision(12) << value << '\n';
    }
    if (fates.is_open())
    {
        traffic.List(fates);
    }
    Simulator::Destroy();
}
