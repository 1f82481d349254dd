// Runs a body that is machine code.
#pragma once

#include "model/lowering.hpp"

namespace diffmpc {

// As run_body.
void run_generated(const GeneratedBody& body, const Bindings& bindings, int first, int count,
                   const double* uniforms, double* scratch);

}  // namespace diffmpc
