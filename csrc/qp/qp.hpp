// The QP of one SQP iteration, in the step z from the iterate:
//
//   minimise    z' (H + damping) z / 2 + (stationarity - C' y)' z + the sum of l1 s + l2 s^2 / 2
//   subject to  the linearised dynamics,   gap - sign * (C z) + s >= 0 on each side,   s >= 0,
//
// where only soft rows have slacks s. Each inequality times its multiplier equals tau.
#pragma once

#include <array>

#include "qp/scaling.hpp"

namespace diffmpc {

// Index 0 is a row's lower side and index 1 its upper.
using Sides = std::array<Table, 2>;
inline constexpr double kSign[2] = {-1, 1};

inline Table row_table(const Problem& problem, Arena& arena) {
  return Table(arena, problem.dims.rows, problem.dims.stride);
}

inline Sides row_sides(const Problem& problem, Arena& arena) {
  return {row_table(problem, arena), row_table(problem, arena)};
}

// What the rows ask for. Conditions are tables of 0 and 1.
struct Limits {
  Limits(const Problem& problem, Arena& arena) : bound(row_sides(problem, arena)) {
    for (Table* table : {&l1, &l2, &soft, &equality, &movable}) *table = row_table(problem, arena);
  }

  Sides bound;  // infinite for a side that is absent
  Table l1, l2, soft;
  Table equality;  // hard, with equal bounds
  Table movable;   // some control can move the row
  bool any_soft = false, any_inequality = false;
  bool may_conflict = false;  // some hard row is more than a bound on a control
};

struct Qp {
  const Matrices& matrices;
  const Scaling& scaling;
  const Limits& limits;
  Table stationarity;  // the gradient of the Lagrangian at the iterate
  Table defect;
  Sides gap;        // from the iterate to each bound: negative if violated, infinite if absent
  Sides mu, slack;  // the iterate's, to start from
  Table y;          // mu[1] - mu[0]
  double tau, damping;
  double tolerance;  // a violation that does not matter
  double accuracy;   // an error that does not matter, relative to the step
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
