// SPDX-License-Identifier: GPL-2.0-only

#ifndef SCENARIO_RESULTS_H
#define SCENARIO_RESULTS_H

#include <algorithm>
#include <cmath>
#include <string>
#include <utility>
#include <vector>

/// Named figures, in the order of their columns. NaN is a figure that has no value.
using Results = std::vector<std::pair<std::string, double>>;

inline double
Ratio(double part, double whole)
{
    return whole > 0 ? part / whole : NAN;
}

inline double
Median(std::vector<double> values)
{
    std::sort(values.begin(), values.end());
    const size_t count = values.size();
    return count == 0 ? NAN : (values[(count - 1) / 2] + values[count / 2]) / 2;
}

#endif
