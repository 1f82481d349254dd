// The curvatures that are natural to a problem. Rho, damping and tolerances are stated in
// them, so that the solver behaves alike whatever the units of the cost, the variables and the
// rows.
#pragma once

#include "qp/metric.hpp"

namespace diffmpc {

struct Scaling {
  Scaling(const Matrices& matrices, const Limits& limits, Arena& arena);

  // To be called when the matrices or the iterate change. Returns false if a matrix that it reads
  // is not finite. The cost's `gradient` and the values of the `rows` stand in for missing slopes.
  bool update(Extents extents, Table gradient, Table rows);

  // The penalty parameter with which the Riccati recursion holds each row at its bound:
  // `on_controls` times the curvature along a row of controls, and likewise for states.
  void choose_rho(double on_controls, double on_states, Table out) const;

  // What `damping` adds to a variable's curvature. A kink's crossing has none of its own, so it
  // always gets a little, which keeps it no larger than it must be.
  double added_curvature(int variable, double damping) const {
    constexpr double kOfCrossings = 1e-6;
    const bool is_crossing = variable >= problem.dims.own_controls && variable < problem.dims.nu;
    return (is_crossing ? damping + kOfCrossings : damping) * metric[variable];
  }
  bool adds_curvature(double damping) const {
    return damping > 0 || problem.dims.own_controls < problem.dims.nu;
  }

  // The change in the cost that is typical of the problem near the iterate. Never zero.
  double typical_cost_scale(Extents extents) const;

  LinearCost linear_cost() const { return estimate_.linear_cost; }

  const Problem& problem;
  // For each variable, a positive estimate of the curvature along it: of the cost, which changes
  // little and so shapes the damping, and of the Hessian in use.
  double *metric, *curvature;
  double *inverse_root_metric, *root_curvature, *inverse_root_curvature;
  // For each row and stage, an estimate of its diagonal entry in the Schur complement C H^-1 C':
  // the sum of c_j^2 / curvature_j. It is how far a unit multiplier moves the row.
  Table schur;
  // For each stage, how far the curvature from there on has fallen below the mean, as under a
  // discount: a factor of at least 1, and its root and inverse root. `schur` includes it.
  Table stage_scale, root_stage_scale, inverse_root_stage_scale;
  bool has_stage_scale = false;

 private:
  bool measure_stage_scale(Table gradient);
  bool update_schur();
  bool replace_missing_slopes(Extents extents, Table rows);

  const Matrices& matrices_;
  const Limits& limits_;
  Metric estimate_;
  Table schur_of_states_;
  std::pair<std::uint64_t, std::uint64_t> versions_;  // of the matrices last read
  bool from_matrices_alone_ = false;
};

}  // namespace diffmpc
