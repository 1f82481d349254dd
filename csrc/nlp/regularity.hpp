// What kind of point the SQP has converged to.
#pragma once

#include "nlp/iterates.hpp"
#include "nlp/kkt_solver.hpp"

namespace diffmpc {

class Regularity {
 public:
  // In a valley no direction curves down by more than this share of the usual curvature, and
  // objectives count as tied if they differ by less than this share of the cost scale.
  static constexpr double kValley = 1e-6;

  Regularity(Nlp& nlp, Iterates& iterates, Arena& arena);

  // Whether the exact Hessian, which must be in place, is positive definite along the directions
  // that the firmly held rows leave open, once `damping` is added.
  Task<bool> curves_upwards(double damping = 0);
  // Whether the latest factorisation, that of a QP or else ours, may owe its success to rounding.
  bool has_doubtful_pivot(bool of_qp) const;
  // Whether that Hessian is semidefinite and singular there. With `seems_strict`, it was
  // factorised.
  Task<bool> is_tie(bool seems_strict);
  // For one that seems strict: false if rounding alone has made its smallest pivot positive.
  Task<bool> confirms_pivots();
  // For a point of a nonlinear problem that is no strict minimum.
  Task<bool> is_in_valley();
  // Whether every control has. Symmetry often makes that start a saddle of higher
  // order, as for a car that must shunt to move sideways, and then it only looks like a valley.
  bool has_left_cold_start() const;

  // Whether the KKT system is regular, so that every derivative can be had and is unique. With
  // `factorised`, the latest factorisation is the one that showed the point to be a minimum.
  Task<bool> has_derivatives(bool converged, bool factorised);

 private:
  using Held = Complementarity::Held;

  void hold(Held held);
  bool every_choice_acts() const;
  Task<bool> is_held_firmly();
  bool is_plainly_regular() const;
  void clear_system();
  Task<bool> solves_random_gradient();
  Task<bool> rows_move_independently();
  Task<bool> multipliers_are_settled();

  Nlp& nlp_;
  Iterates& iterates_;
  Complementarity complementarity_;
  KktSolver kkt_;
  int level_ = 0;  // at which curves_upwards() ended
};

}  // namespace diffmpc
