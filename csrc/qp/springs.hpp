// Brings nearly dependent rows to their targets.
//
// Rows are held by springs, whose rest forces are corrected by
//
//   stiffness * (C z - target) - leak * (y - base).
//
// Along a nearly dependent combination of rows, such a correction goes only a tiny part of the way,
// and a stiffer spring would be lost in rounding. So the correction is stretched instead.
#pragma once

#include "qp/newton_system.hpp"
#include "qp/task.hpp"

namespace diffmpc {

// Rows may be nearly dependent where the multipliers have this many times the problem's energy.
inline constexpr double kHugeMultipliers = 1e6;

// A view of its user's tables.
struct Springs {
  // Improves the solution, with the factors that the system has.
  Task<bool> close_gaps(NewtonSystem& system) const;

  Table stiffness, leak, target, base;
  Table rigidity;            // positive: it weighs the rows against each other
  Table z, lambda, rows, y;  // the solution, where the third is C z
  Table force, row_step;     // scratch

 private:
  double best_stretch() const;
};

}  // namespace diffmpc
