// What this process may use. Kernels ask when they are built, so a description names no machine.
#pragma once

#include <cstddef>
#include <string>

namespace diffmpc {

// Both heed the limits of all control groups above the process. `root` holds /proc and /sys.

// The cores that it may run on, or its CPU quota rounded up if that is less.
int usable_cores(const std::string& root = "");

// What all threads together may use as scratch: half the memory that this process can have.
std::size_t scratch_limit(const std::string& root = "");

}  // namespace diffmpc
