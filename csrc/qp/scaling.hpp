// The sizes that are natural to a problem. Tolerances, penalties and damping are stated in them,
// so that the solver behaves alike whatever the units of the cost and the variables.
#pragma once

#include "qp/matrices.hpp"

namespace diffmpc {

struct Scaling {
  Scaling(const Problem& problem, Arena& arena);

  // The iterate `z` and the cost's `gradient` stand in where a variable has no curvature. Returns
  // false if a matrix that it reads is not finite.
  bool update(const Matrices& matrices, Table z, Table gradient);

  // The stiffness with which the Riccati recursion holds a row at its bound: `on_controls` times
  // the curvature along a row of controls, and likewise for states.
  void row_stiffness(double on_controls, double on_states, Table out) const;

  // The size of a force in the cost's own units: a start for penalties and barrier values.
  double typical_force(Table gradient) const {
    return std::max(largest(gradient), *std::max_element(metric, metric + problem.dims.nz()));
  }

  const Problem& problem;
  // For each variable, a positive estimate of the curvature along it: of the cost, which changes
  // little and so shapes the damping, and of the Hessian in use.
  double *metric, *curvature;
  // For each row and stage, how far a unit multiplier moves it: the sum of c_j^2 / curvature_j.
  Table compliance;
  // For each stage, how far the curvature from there on has faded below the mean, as under a
  // discount: a factor of at least 1, and its root and inverse root. Compliance includes it.
  Table fading, root_fading, inverse_root_fading;

 private:
  void read_diagonal(Table hessian, double* out) const;
  bool inherit(const Matrices& matrices, double* values, bool everywhere);
  bool fill_gaps(Table z, Table gradient);
  void measure_fading(Table hessian, Table gradient);
  bool update_compliance(const Matrices& matrices);

  Table state_compliance_;
  double *own_, *inherited_;
  std::pair<std::uint64_t, std::uint64_t> versions_;
};

}  // namespace diffmpc
