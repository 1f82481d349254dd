// What kind of point the SQP has converged to.
#pragma once

#include "nlp/filter.hpp"
#include "nlp/iterates.hpp"
#include "nlp/kkt_solver.hpp"

namespace diffmpc {

class Regularity {
 public:
  // In a valley no direction curves down by more than this share of the usual curvature, and
  // objectives count as tied if they differ by less than this share of the cost scale.
  static constexpr double kValley = 1e-6;

  enum class Kind {
    kStrictMinimum,
    kTie,  // other points are as good. In a nonlinear problem that is a valley, and needs a test.
    kNoMinimum,
  };

  Regularity(Nlp& nlp, Iterates& iterates, Arena& arena);

  // To be called at a start.
  void reset() { degenerate_objective_ = kInfinity; }
  // The exact Hessian must be in place. With `shown_by_qp`, the last QP's factorisation has shown
  // it to be positive definite.
  Task<Kind> classify(bool shown_by_qp, const Filter& filter);

  // Whether the KKT system is regular, so that every derivative can be had and is unique. With
  // `factorised`, the latest factorisation is the one that showed the point to be a minimum.
  Task<bool> has_derivatives(bool converged, bool factorised);

 private:
  using Held = Complementarity::Held;

  void hold(Held held);
  // Whether the Hessian is positive definite along the directions that the firmly held rows leave
  // open, once `damping` is added.
  Task<bool> curves_upwards(double damping = 0);
  bool has_left_cold_start() const;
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
  int level_ = 0;                            // at which curves_upwards() ended
  double degenerate_objective_ = kInfinity;  // of a stationary point that is still partly the start
};

}  // namespace diffmpc
