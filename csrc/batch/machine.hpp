// What this process may use. Kernels ask when they are built, so a description names no machine.
#pragma once

#include <cstddef>

namespace diffmpc {

int usable_cores();

// What all threads together may use as scratch: half the memory that this process can have.
std::size_t scratch_limit();

}  // namespace diffmpc
