// The QP of one SQP iteration, in the step z from the iterate:
//
//   minimise    z' (H + damping) z / 2 + (stationarity - C' y)' z + the sum of l1 s + l2 s^2 / 2
//   subject to  the linearised dynamics,   gap - sign * (C z) + s >= 0 on each side,   s >= 0,
//
// where only soft rows have slacks s. Each inequality times its multiplier equals tau.
#pragma once

#include "qp/scaling.hpp"

namespace diffmpc {

struct Qp {
  const Matrices& matrices;
  const Scaling& scaling;
  const Limits& limits;
  Table stationarity;  // the gradient of the Lagrangian at the iterate
  Table defect;
  Sides gap;        // from the iterate to each bound: negative if violated, infinite if absent
  Sides mu, slack;  // the iterate's, to start from
  Table y;          // mu[1] - mu[0]
  double tau;       // 0 unless some inequality is smoothed
  double damping;
  Table row_size, tolerance;  // for each row its natural size, and a violation that does not matter
  double least_cost_scale;    // a change in the cost that does not matter
  double accuracy;            // an error that does not matter, relative to the step
  bool ill_conditioned;       // rows may be nearly dependent, and are to be met all the same

  // Whether rows of kinks stand among smoothed ones.
  bool is_partly_smoothed() const { return tau > 0 && limits.any_unsmoothed; }
  // The largest share of its own size by which a row moves.
  double relative_size(Table row_step) const {
    Vec result{};
    for (int i = 0; i < row_step.blocks; ++i) result = max(abs(row_step[i]) / row_size[i], result);
    return max_of(result);
  }
};

struct QpSolution {
  QpSolution(const Problem& problem, Arena& arena)
      : z(arena, problem.dims.nz(), problem.dims.stride),
        lambda(arena, problem.dims.nx, problem.dims.stride),
        rows(row_table(problem, arena)),
        mu(row_sides(problem, arena)),
        slack(row_sides(problem, arena)) {}

  Table z, lambda, rows;  // steps; the last is C z
  Sides mu, slack;        // new values
};

enum class QpStatus {
  kSolved,
  kIndefinite,  // a pivot failed, so the Hessian needs damping
  kInfeasible,  // or so nearly that the multipliers explode
  kUnfinished,
};

}  // namespace diffmpc
