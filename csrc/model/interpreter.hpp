// Runs programs on blocks of stages, so that decoding an instruction is paid once a block.
#pragma once

#include "linalg/simd.hpp"
#include "model/program.hpp"

namespace diffmpc {

// The most vectors that a register holds.
inline constexpr int kBlockVectors = 8;

void run_prologue(const Program& program, const Bindings& bindings, double* uniforms);

// Evaluates `count` stages. Rows are `stride` apart, and `registers` has room for
// `program.registers * kBlockVectors` vectors.
void run_body(const Program& program, const Bindings& bindings, int stride, int count,
              const double* uniforms, Vec* registers);

}  // namespace diffmpc
