// For each variable, a positive estimate m of the cost's curvature along it.
//
// It is what makes quantities of different units comparable: a move d has the *scaled norm*
// sqrt(m) |d|, and a gradient g has |g| / sqrt(m). Their squares are in the units of the cost.
// So m must change with the units as a true curvature does, and nothing here compares two
// variables' numbers directly.
#pragma once

#include "qp/limits.hpp"
#include "qp/matrices.hpp"

namespace diffmpc {

// Anything less counts as zero, so that squares and quotients stay in range.
inline constexpr double kLeastCostScale = 1e-200;

// For each variable, the largest absolute value over the stages.
struct Extents {
  double *z, *gradient;  // the second is of the cost
  double* stationarity;
  double* defect;  // for each state
};

// The largest absolute value in a row, over the stages of one segment.
inline double largest_in(Table table, int row, const Segment& segment) {
  return largest_in_row(table.row(row) + segment.first, segment.count);
}

// Calls visit(variable, values, first stage, count) for each diagonal entry of a Hessian. The
// curvature in a given state counts for nothing.
template <class Visit>
void for_each_diagonal(const Problem& problem, Table hessian, Visit visit) {
  for (const Segment& segment : problem.segments) {
    for (int entry = 0; entry < int(segment.hessian.size()); ++entry) {
      const auto [row, column] = segment.hessian[entry];
      if (row != column) continue;
      const int given = segment.first == 0 && !problem.is_chosen_first(row);
      visit(row, hessian.row(entry) + segment.first + given, segment.first + given,
            segment.count - given);
    }
  }
}

// out[variable] = the mean size of its diagonal entry over the stages.
void read_diagonal(const Problem& problem, Table hessian, double* out);

struct LinearCost {
  bool exists = false;        // a control or free state is flat, and the cost has a slope in it
  bool may_collapse = false;  // and it may be a time, whose benefit the linearisation does not show
  const double* is_time = nullptr;  // if so, 1 for each such variable and 0 for the rest
};

class Metric {
 public:
  Metric(const Matrices& matrices, const Limits& limits, Arena& arena);

  // Takes what curvature there is from the Gauss-Newton Hessian and the dynamics.
  void read_matrices();
  // Sets `values`, with stand-ins for the flat variables. Returns whether there was one.
  bool complete(Extents extents, Table rows);
  // The change in the cost that is typical of the problem near the iterate, or 0 if nothing says.
  double typical_cost_scale(Extents extents) const;

  double* values;
  LinearCost linear_cost;

 private:
  bool inherit(bool everywhere);
  double* without_accidents(Extents extents);
  bool is_idle(int control) const;
  double cost_scale_at_zero(Extents extents, Table rows, double typical);
  // With `rows`, their values count beside their bounds.
  void find_limits(Extents extents, double cost_scale, const Table* rows = nullptr);
  bool limit_through_rows(Extents extents, const Table* rows);
  bool limit_through_dynamics(Extents extents);
  bool follow_dynamics(Extents extents);
  bool tighten(int variable, double limit);
  double size_of(int variable, Extents extents) const;

  const Matrices& matrices_;
  const Limits& limits_;
  const Problem& problem_;
  double *sizes_, *found_, *own_, *inherited_;
  double* limit_;      // how far each variable can plausibly move, or infinity if nothing says
  double* row_reach_;  // likewise for the rows of a segment, or 0
  double* is_time_;
};

}  // namespace diffmpc
