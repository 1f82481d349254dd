// Turns a routine into instructions, in the order in which it was recorded.
#pragma once

#include "codegen/machine_code.hpp"

namespace diffmpc {

struct Emitted {
  std::vector<std::uint8_t> bytes;
  std::size_t frame_doubles;
};

// The code reads the routine's constants from `constants`.
Emitted emit(Routine routine, Target target, const double* constants);

}  // namespace diffmpc
