// The sizes that are natural to a problem. Tolerances, penalties and damping are stated in them,
// so that the solver behaves alike whatever the units of the cost and the variables.
#pragma once

#include "qp/matrices.hpp"

namespace diffmpc {

struct Scaling {
  Scaling(const Problem& problem, Arena& arena);

  // `gradient`, that of the cost, stands in if nothing has curvature. Returns false if a matrix
  // that it reads is not finite.
  bool update(const Matrices& matrices, Table gradient);

  // The stiffness with which the Riccati recursion holds a row at its bound: `on_controls` times
  // the curvature along a row of controls, and likewise for states.
  void row_stiffness(double on_controls, double on_states, Table out) const;

  const Problem& problem;
  // For each variable, a positive estimate of the cost's curvature along it.
  double* curvature;
  // For each row and stage, how far a unit multiplier moves it: the sum of c_j^2 / curvature_j.
  Table compliance;

 private:
  void estimate_curvature(const Matrices& matrices);
  bool inherit_curvature(const Matrices& matrices, bool everywhere);

  Table state_compliance_;
  double *own_, *inherited_;
  std::uint64_t version_ = 0;
};

}  // namespace diffmpc
