// What the rows ask for.
#pragma once

#include <array>

#include "linalg/table.hpp"
#include "model/problem.hpp"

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

// Conditions are tables of 0 and 1.
struct Limits {
  Limits(const Problem& problem, Arena& arena)
      : bound(row_sides(problem, arena)), span(arena.take<double>(problem.dims.nz())) {
    for (Table* table : {&applies, &magnitude, &l1, &l2, &soft, &equality, &movable}) {
      *table = row_table(problem, arena);
    }
  }

  // The tau that takes effect, which is none without inequalities.
  double smoothing(double tau) const { return any_inequality ? tau : 0; }
  // The rows of a block that it applies to.
  Mask is_smoothed(int block) const {
    const Mask unequal = equality[block] == 0;
    return unsmoothed.blocks > 0 ? unequal & (unsmoothed[block] == 0) : unequal;
  }

  // A bound as far away as this may only stand for infinity, so it says nothing of sizes.
  static constexpr double kDistant = 1e11;

  Table applies;
  Sides bound;      // infinite for a side that is absent
  Table magnitude;  // the largest absolute value of a row's bounds that are not distant, or 0
  double* span;     // for each variable, the same if bounds of its own confine it, or else infinity
  Table l1, l2, soft;
  Table equality;    // hard, with equal bounds
  Table movable;     // some control can move the row
  Table unsmoothed;  // the row belongs to a kink, which tau leaves sharp. Empty if there are none.
  bool any_soft = false, any_inequality = false;
  bool any_unsmoothed = false;  // some such row is an inequality of the QP
  bool may_conflict = false;    // some hard row is more than a bound on a control
};

}  // namespace diffmpc
