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
  void reset() { rung_ = -1; }
  // Gives whether the solution is accurate.
  Task<bool> solve();

  Table gradient, defect, target, base;  // given
  Table z, lambda, y, rows;              // found; the last is C z

 private:
  void start_from_zero();
  void take_step();
  double measure_residual();
  void add_row_forces();

  Nlp& nlp_;
  RowLaws& laws_;
  Table force_, row_step_;
  int rung_ = -1;  // of the present factors
};

}  // namespace diffmpc
