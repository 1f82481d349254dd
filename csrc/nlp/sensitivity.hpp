// Derivatives of a solution by the implicit function theorem, in both modes.
//
// A tape turns a tangent of the parameters into the change of each KKT residual, and the KKT solve
// turns that into the change of the solution. Reverse mode runs the transposes in the other order.
// Neither forms a Jacobian in the parameters.
#pragma once

#include "nlp/kkt_solver.hpp"

namespace diffmpc {

// What a solve returns, or the tangent or cotangent of it.
struct Outputs {
  Table z, lambda, y, slack, cost;
};

class Sensitivity {
 public:
  Sensitivity(Nlp& nlp, const Options& options, Arena& arena);

  // To be called once `iterate` holds a solution. Returns false if the inputs are not valid.
  bool begin();

  // From `input_seed` to `output_seed`, and back. Both give whether the result is accurate.
  // Without `parameters`, only x0 takes part.
  Task<bool> forward(bool parameters);
  Task<bool> reverse(bool parameters);

  Iterate iterate;
  Findings findings{};
  Inputs input_seed;
  Outputs output_seed;

 private:
  bool linearise();
  bool has_envelope() const;
  double envelope() const;
  void run_tape(bool is_forward);
  Vec penalty_slope(int s, int i) const;
  void seed_forward_system();
  void read_forward_solution();
  void seed_reverse_system(double cost_seed);
  void read_reverse_solution();
  void add_envelope(double cost_seed);

  Nlp& nlp_;
  const Options& options_;
  Tolerances tolerances_;
  RowLaws laws_;
  KktSolver kkt_;
  // What the tape writes in forward mode and reads in reverse mode.
  Table stationarity_, defect_, rows_, l1_, l2_, cost_;
  Sides bound_;
  std::optional<bool> linearised_;
};

}  // namespace diffmpc
