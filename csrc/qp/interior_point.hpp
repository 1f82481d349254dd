// Mehrotra's predictor-corrector method, one iteration at a time.
//
// Each side has the pair (distance t, multiplier mu), and a soft side also the pair (slack s,
// multiplier nu), with l1 + l2 s = mu + nu. Eliminating all four leaves a weight and a gradient
// term on each row, so soft rows do not enlarge the Riccati recursion.
#pragma once

#include "qp/backend.hpp"
#include "qp/task.hpp"

namespace diffmpc {

class InteriorPoint {
 public:
  InteriorPoint(const Problem& problem, NewtonSystem& system, Backend& backend, Arena& arena);

  // Starts on the central path, as near to the QP's iterate as its residuals allow.
  // `barrier_factor` multiplies the barrier value that they suggest.
  void start(const Qp& qp, double barrier_factor);
  // Gives false if a pivot failed.
  Task<bool> iterate(const Qp& qp);

  // The state of each row that the last step points to, as ActiveSet has them, and its multiplier.
  void predict_active_set(const Qp& qp, Table state, Table y) const;
  // Hands over the iterate, after which only start() may follow.
  void finish(const Qp& qp, QpSolution& solution) { point_.hand_over(qp, solution); }

  struct Statistics {
    double first_barrier, barrier;  // the mean product of the pairs
    double infeasibility;           // the share of the first linear residuals that is left
    double step_length;
    InteriorIterate::Errors errors;
  };
  const Statistics& statistics() const { return statistics_; }

 private:
  // An absent pair has value 1 and zero in all else.
  struct Pair {
    Table value, dual, value_step, dual_step, inverse_value, inverse_dual;
    Table excess;  // the product's target less the product
  };
  // The steps of a side's multiplier and slack, as affine functions of its row's step.
  struct Elimination {
    Table inverse_distance, weight, offset, slack_slope, slack_offset;
  };

  // For the pairs' products. The second is for the rows of kinks, where tau > 0.
  struct Targets {
    double smoothed, unsmoothed;
  };

  void adopt_point(const Qp& qp);
  void invert_pair(int k, int i) const;
  template <bool kSoft, bool kCorrector>
  void assemble(const Qp& qp, Targets targets, double second_order);
  template <bool kSoft>
  double recover(const Qp& qp);
  Task<bool> meet_equalities(const Qp& qp);
  double barrier_after(double step_length) const;
  double unsmoothed_barrier_after(const Qp& qp, double step_length) const;
  void advance(double step_length);

  NewtonSystem& system_;
  Backend& backend_;
  InteriorIterate point_;
  std::array<Pair, 4> pairs_;  // the two sides, then their slacks
  std::array<Elimination, 2> eliminations_;
  Table dual_regularisation_, y_step_, weights_, row_step_, y_equality_step_;
  Table z_step_, lambda_step_, refined_rows_, target_, zero_;  // for meet_equalities
  Table stationarity_, defect_;  // the linear residuals are these times Statistics::infeasibility
  int pair_count_ = 2, rho_increases_ = 0;
  double members_ = 0;
  Statistics statistics_{};
};

}  // namespace diffmpc
