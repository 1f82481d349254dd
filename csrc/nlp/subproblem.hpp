// States the QP of the SQP's present iterate, which must be linearised, and solves it.
#pragma once

#include "nlp/crossings.hpp"
#include "nlp/iterates.hpp"
#include "qp/qp_solver.hpp"

namespace diffmpc {

class Subproblem {
 public:
  Subproblem(Nlp& nlp, Iterates& iterates, Backend& backend, const Options& options, Arena& arena);

  // To be called at a start.
  void reset() { crossings_.reset(); }
  Task<QpStatus> solve(double damping, bool ill_conditioned, Direction& step);
  // The second-order correction: the same QP, shifted by what its linearisation missed at the
  // trial, which must be at the end of `step`. Overwrites the trial.
  Task<QpStatus> correct(const Direction& step, Direction& corrected);

  // To be called after a factorisation of anything else.
  void forget_factors() { qp_solver_.factors_match_solution = false; }
  // After a full `step` with the exact Hessian and no damping: whether the QP's pivots will do for
  // those of the new iterate, and so show it to be a strict minimum if it has converged.
  bool shows_minimum(const Direction& step);

 private:
  // `kinks` has the values of their rows. With `nearby`, see QpSolver::solve_nearby.
  Task<QpStatus> run(Table kinks, bool nearby, Direction& step);
  Task<QpStatus> run_across_kinks(Table kinks, bool nearby, Direction& step);
  bool holds_row_weakly() const;

  const Nlp& nlp_;
  Iterates& iterates_;
  const Options& options_;
  QpSolver qp_solver_;
  Crossings crossings_;
  Qp qp_;  // of the iterate's own piece. A task reads it for as long as it runs.
  Table y_change_;
};

}  // namespace diffmpc
