// Runs programs on blocks of stages, so that decoding an instruction is paid once a block.
#pragma once

#include "model/program.hpp"

namespace diffmpc {

// The most vectors that a register holds.
inline constexpr int kBlockVectors = 8;

void run_prologue(const Program& program, const Bindings& bindings, double* uniforms);

// Evaluates the `count` stages that the program was compiled for, from stage `first`. Rows are
// `stride` apart.
void run_body(const Program& program, const Bindings& bindings, int stride, int first, int count,
              const double* uniforms, double* registers);

}  // namespace diffmpc
