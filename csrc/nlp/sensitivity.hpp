// First derivatives of a solution by the implicit function theorem, in both modes.
//
// A sweep turns a tangent of the parameters into the change of each KKT residual, and the KKT solve
// turns that into the change of the solution. Reverse mode runs the transposes in the other order.
// Neither forms a Jacobian in the parameters.
#pragma once

#include "nlp/response.hpp"

namespace diffmpc {

class Sensitivity {
 public:
  Sensitivity(Nlp& nlp, const Options& options, Arena& arena);

  // From `input_seed` to `output_seed`, and back. Both give whether the result is accurate.
  Task<bool> forward();
  Task<bool> reverse();

  Response response;
  const Inputs input_seed;
  const Outputs output_seed;

 private:
  Nlp& nlp_;
  const Options& options_;
};

}  // namespace diffmpc
