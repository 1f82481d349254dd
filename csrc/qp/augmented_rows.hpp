// How rows enter the Riccati recursion, which knows no equalities but the dynamics.
//
// Each row is to satisfy  y = base + sigma * (C z - target),  where sigma is 0 if it is free and
// infinite if it is held at `target`. As in the method of multipliers, the recursion gets a finite
// weight instead, which the penalty parameter rho bounds:
//
//   weight = sigma * decay,    decay = rho / (rho + sigma).
//
// That is a dual regularisation of 1 / rho. Repeated solves remove its error, with the update
//
//   y += weight * (C z - target) - decay * (y - base).
#pragma once

#include "qp/newton_system.hpp"
#include "qp/task.hpp"

namespace diffmpc {

// Rows may be nearly dependent where  squared_dual_norm > kHugeMultipliers * cost scale.
inline constexpr double kHugeMultipliers = 1e6;

// A view of its user's tables.
struct AugmentedRows {
  // For a block of rows, with `rows` = C z.
  DIFFMPC_INLINE Vec update(int i, Table rows, Table y) const {
    return weight[i] * (rows[i] - target[i]) - decay[i] * (y[i] - base[i]);
  }

  Table rho;  // positive, even for a free row
  Table weight, decay, target, base;
};

// Along a nearly dependent combination of rows, an update goes only a tiny part of the way, and a
// larger rho would be lost in rounding. So the update is extrapolated instead.
struct Extrapolation {
  // Improves the solution, with the factors that the system has.
  Task<bool> refine(NewtonSystem& system) const;

  AugmentedRows equations;
  Table z, lambda, rows, y;  // the solution, where the third is C z
  Table y_step, row_step;    // scratch

 private:
  double best_length() const;
};

}  // namespace diffmpc
