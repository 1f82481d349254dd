// Solves a QP by the active-set method where that is quick, and by the interior-point method where
// it is not. Without smoothing, the latter hands over as soon as it can predict the active set.
#pragma once

#include "qp/active_set.hpp"
#include "qp/interior_point.hpp"

namespace diffmpc {

class QpSolver {
 public:
  QpSolver(const Problem& problem, NewtonSystem& system, Backend& backend, Arena& arena)
      : active_set_(problem, system, arena), interior_point_(problem, system, backend, arena) {}

  Task<QpStatus> solve(const Qp& qp, QpSolution& solution);

  // For a QP that differs little from the last one solved. Gives up rather than work hard.
  Task<QpStatus> solve_nearby(const Qp& qp, QpSolution& solution);

  // Of the last solve.
  Table active_set() const { return active_set_.state; }
  bool holds_any_row() const { return active_set_.holds_any_row(); }
  bool factors_match_solution = false;  // so its pivots show the solution to be a strict minimum

 private:
  Task<QpStatus> follow_path(const Qp& qp, int max_iterations, QpSolution& solution);

  ActiveSet active_set_;
  InteriorPoint interior_point_;
};

}  // namespace diffmpc
