// Solves the symmetric KKT system at a solution, with the exact Hessian and no regularisation:
//
//   H z + D' lambda + C' y + gradient = 0
//   D z + defect = 0
//   y = base + spring * (C z - target)
//
// Every answer is multiplied back and refined until its residual is small, or else refused.
#pragma once

#include "nlp/row_laws.hpp"
#include "qp/task.hpp"

namespace diffmpc {

class KktSolver {
 public:
  KktSolver(Nlp& nlp, RowLaws& laws, Arena& arena);

  // To be called when the matrices or the laws change. Solves until then share their factors.
  // Damping lets a singular system be factorised. Refinement removes it, if there is a solution.
  void reset(double damping = 0) {
    rung_ = -1;
    damping_ = damping;
  }
  static constexpr double kTieBreak = 1e-9;  // the least damping that rounding cannot undo
  // Gives whether the solution is accurate.
  Task<bool> solve();
  // Whether the last solve was accurate with room to spare, so that others will be too.
  bool had_margin() const;

  // What the last solve left of the first equation, as the root of an energy.
  double unbalanced_force() const { return unbalanced_force_; }

  Table gradient, defect, target, base;  // given
  Table z, lambda, y, rows;              // found; the last is C z

 private:
  void pose_first_step();
  void take_step(bool is_first);
  double largest_move(Table table, int first) const;
  double largest_force(Table table, int first) const;
  double largest_weighted(Table table, int first, const double* of_variable, Table of_stage) const;
  double measure_residual();
  void add_row_forces();

  Nlp& nlp_;
  RowLaws& laws_;
  Table force_, row_step_;
  double damping_ = 0, unbalanced_force_ = 0, error_ = 0;
  int rung_ = -1;  // of the present factors
};

}  // namespace diffmpc
