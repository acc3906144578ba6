// SPDX-License-Identifier: GPL-2.0-only

#ifndef SCENARIO_LOG_H
#define SCENARIO_LOG_H

#include <ostream>

/// From now on, writes a line for each frame that a radio is given, delivers by unicast or gives
/// up on, and for each radio reading and notice of an engine.
void StartLog(std::ostream& out);

#endif
