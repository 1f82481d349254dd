// Solves the symmetric KKT system at a solution, with the exact Hessian and no regularisation:
//
//   H z + D' lambda + C' y + gradient = 0
//   D z + defect = 0
//   y = base + sigma * (C z - target)
//
// Every answer is multiplied back and refined until its residual is small, or else refused.
#pragma once

#include "nlp/complementarity.hpp"
#include "qp/augmented_rows.hpp"

namespace diffmpc {

class KktSolver {
 public:
  KktSolver(Nlp& nlp, Complementarity& complementarity, Arena& arena);

  // To be called when the matrices or the sigmas change. Solves until then share their factors.
  // Damping lets a singular system be factorised. Refinement removes it, if there is a solution.
  void reset(double damping = 0) {
    level_ = -1;
    damping_ = damping;
  }
  static constexpr double kTieBreak = 1e-9;  // the least damping that rounding cannot undo
  // Gives whether the solution is accurate.
  Task<bool> solve();
  // Whether the last solve was accurate with room to spare, so that others will be too.
  bool had_margin() const;

  // What the last solve left of the first equation, as a scaled norm.
  double dual_residual() const { return dual_residual_; }

  Table gradient, defect, target, base;  // given
  Table z, lambda, y, rows;              // found; the last is C z

 private:
  AugmentedRows equations() const {
    return {complementarity_.rho, complementarity_.weight, complementarity_.decay, target, base};
  }
  void pose_first_step();
  void take_step(bool is_first);
  double primal_norm(Table table, int first) const;
  double dual_norm(Table table, int first) const;
  double largest_weighted(Table table, int first, const double* of_variable, Table of_stage) const;
  double measure_residual();
  void add_multiplier_update();

  Nlp& nlp_;
  Complementarity& complementarity_;
  Table y_step_, row_step_;
  double damping_ = 0, dual_residual_ = 0, error_ = 0;
  int level_ = -1;  // of the present factors
};

}  // namespace diffmpc
