// How large a problem's quantities are, judged from the problem alone.
//
// One *cost scale* E gives each variable the size sqrt(E / metric), and each row the size that
// those moves give it. Every threshold of the SQP is a share of such a size, so none depends on
// units.
#pragma once

#include "nlp/nlp.hpp"

namespace diffmpc {

// Two readings of a problem's cost scale at an iterate. Either can be far off. A variable with next
// to no curvature inflates the first, and one with a large offset the second.
struct CostScales {
  CostScales(const Nlp& nlp, const Iterate& iterate);

  // For tolerances, where too large a cost scale would do harm.
  double cautious() const;
  // For steps and penalties, where too small a cost scale would. Never zero.
  double generous() const;

  double of_residuals = 0;  // of the cost's gradient, the defects and the violations
  double of_values = 0;     // of the variables' own values
  double barrier = 0;       // of each smoothed inequality
  double fallback = 0;      // if all those are zero
};

// The units in which the line search, the watchdog and the elastic mode weigh things. They stay
// fixed for many iterations.
struct Units {
  Units(const Problem& problem, Arena& arena);

  void set(const Nlp& nlp, const Iterate& iterate, double new_cost_scale);

  double largest_defect(const Nlp& nlp, const Iterate& iterate) const;
  // Between two evaluated iterates: of the cost, a defect or a row, and of the stationarity.
  struct Change {
    double values, slopes;
  };
  Change largest_change(const Nlp& nlp, const Iterate& a, const Iterate& b) const;

  double cost_scale = 0;
  double *variable, *inverse_variable;
  Table row, inverse_row;  // alike at all the stages of a segment
};

// The sizes of one iterate's values, and the errors in them that do not matter.
struct Tolerances {
  Tolerances(const Problem& problem, double tolerance, Arena& arena);

  void set(const Nlp& nlp, const Iterate& iterate, double new_cost_scale);

  // The error allowed in a quantity: `stated` in its own units, and less if it is small.
  Vec of(Vec size) const { return max(min(kSmall * size, 1) * stated, kLeast); }
  double of(double size) const { return std::max(std::min(kSmall * size, 1.0) * stated, kLeast); }

  // A block of the rows' tolerances, widened to what rounding allows.
  Vec reachable(int i) const { return max(row[i], kRounding * row_size[i]); }

  // The share of the largest term that rounding, and its growth along the horizon, may leave.
  static constexpr double kRounding = 1e-12;
  static constexpr double kSmall = 10;      // below the inverse of this size, errors are relative
  static constexpr double kLeast = 1e-100;  // so that squares and quotients stay in range

  const double stated;
  double cost_scale = 0;
  double* size;  // of each variable
  Table row_size, row;
};

}  // namespace diffmpc
