// The instructions that read or add to a whole array. Program::Code lists their operands.
#pragma once

#include "linalg/simd.hpp"
#include "model/program.hpp"

namespace diffmpc {

// The stages that the registers hold just now: `stages` of them, in `vectors` vectors.
struct Registers {
  double* first;
  int vectors, stages;
};

// A look-up or a search.
Vec read_array(Op op, std::span<const double> array, Vec a);

// Runs one such instruction, and returns the operands of the next.
const std::uint32_t* run_on_array(const Program::Form& form, const std::uint32_t* operands,
                                  const Bindings& bindings, Registers registers);

}  // namespace diffmpc
