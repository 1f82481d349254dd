// A primal-dual point strictly inside a QP's inequalities: where it starts, and how good it is.
#pragma once

#include "qp/qp.hpp"

namespace diffmpc {

// The barrier value that the residuals of the QP's iterate suggest.
double initial_barrier(const Qp& qp);

// A distance or slack that takes no part is 1, and its multiplier 0.
struct InteriorIterate : QpSolution {
  struct Errors {
    // The largest relative distance of a product from tau, if tau > 0.
    double centrality = kInfinity;
    // The largest violation of a linearised row, relative to what is allowed.
    double row_error = kInfinity;
    double equality_error = kInfinity;  // relative to the tolerance
    double squared_dual_norm = 0;       // the largest mu^2 * schur, if a row is violated
    double step_size = 0;  // of the rows, relative to their sizes, where the accuracy depends on it
  };

  InteriorIterate(const Problem& problem, Arena& arena);

  // Goes to the point of the central path nearest to the QP's iterate. `present` must be set.
  void place_on_path(const Qp& qp, double barrier);
  Errors measure(const Qp& qp) const;
  // After this, only place_on_path() may follow.
  void hand_over(const Qp& qp, QpSolution& solution);

  Sides distance;    // gap - sign * (C z) + slack
  Sides slack_dual;  // the multipliers of slack >= 0
  Sides present;     // which sides take part
  // An equality's multiplier is y_equality + equality_rho * (its row's distance from it).
  Table y_equality, equality_rho;
  bool any_equality = false;

 private:
  Vec violation(const Qp& qp, int i) const;
  double largest_miss_of_tau(const Qp& qp) const;
};

}  // namespace diffmpc
