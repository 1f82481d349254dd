// One problem of a batch: its parameters, its functions at an iterate, and its matrices there.
//
// The Lagrangian is  cost + sum of lambda_k' defect_k + y' rows,  where defect_{k+1} is
// next_k(z_k) - x_{k+1} and defect_0 is x0 - x_0.
#pragma once

#include <optional>

#include "model/evaluator.hpp"
#include "nlp/bends.hpp"
#include "nlp/options.hpp"
#include "nlp/pieces.hpp"
#include "qp/newton_system.hpp"
#include "qp/qp.hpp"

namespace diffmpc {

struct Iterate {
  Iterate(const Problem& problem, Arena& arena);

  // Copies what defines the iterate, but not what Nlp::evaluate derives from it.
  void copy(const Iterate& other) const;
  // How far the rows of a block lie inside their nearer bound: negative where they violate it.
  Vec margin(int block) const { return min(gap[0][block], gap[1][block]); }
  // For the kinks of a block, 1 on the upper piece and -1 on the lower.
  Vec side(int block) const { return thresholds[block] < 0 ? splat(1) : splat(-1); }

  Table z, lambda, thresholds;
  Sides mu, slack;
  Sides interior;  // with smoothing, the positive distance that each side is meant to have

  Table y, roots, gradient, stationarity, defect, rows;
  Table prices, spacings;  // of the kinks; the second is to a table's next knot, or else zero
  Bends::State bends;
  Sides gap;
  Extents extents;
  bool violates = false;         // some gap is negative
  double cost = 0, penalty = 0;  // the objective is their sum; the second is that of the slacks
};

// A QP's solution, as a step of the problem itself.
struct Direction : QpSolution {
  Direction(const Problem& problem, Arena& arena)
      : QpSolution(problem, arena),
        crossed(kink_table(problem, arena)),
        opposite(kink_table(problem, arena)) {}

  Table crossed;             // 1 for the kinks that the whole step crosses
  Table opposite;            // for those that it holds, the multiplier as the other piece sees it
  double crossing_cost = 0;  // what the objective's linearisation leaves out
};

class Nlp {
 public:
  Nlp(const Problem& problem, const SweepPrograms& sweeps, double* registers, Arena& arena);

  // Reads the limits from the inputs. Gives the failure that they amount to, if any.
  std::optional<Status> begin();
  // Gives the relaxable rows l1 weights of `penalty` times `weights`, or with 0 makes them hard.
  void set_elastic(double penalty, Table weights);
  // Returns whether everything is finite. The roots of `near` are a guess of this iterate's, which
  // may then lie on another branch than the model's. For `opposite`, see Pieces::settle.
  bool evaluate(Iterate& iterate, const Iterate* near = nullptr, const Table* opposite = nullptr);
  // Whether an evaluated iterate's functions are finite, even if their slopes are not.
  bool has_values(const Iterate& iterate) const;
  // Completes a stored solution, whose gradient, rows and roots are known, for its derivatives.
  void restore(Iterate& iterate);
  // Fills `matrices` and `scaling` at an evaluated iterate. Returns whether they seem finite.
  bool linearise(const Iterate& iterate, bool exact,
                 Bends::Curvature of_bends = Bends::Curvature::kExact);

  // Switches the present linearisation to that Hessian.
  bool use_gauss_newton(const Iterate& iterate);
  // Falls back to the finite entries of Gauss-Newton's. Returns false if the Jacobians are at
  // fault.
  bool drop_infinite_curvature(const Iterate& iterate);

  // See Inspection. All take the iterate's roots as they are.
  void evaluate_switches(const Iterate& iterate, Table out);
  // Fills the residuals of `out` with bounds on the rounding errors in those of `iterate`.
  void bound_rounding(const Iterate& iterate, const Iterate& out);
  bool has_singular_slope(const Iterate& iterate, const Inputs& chosen);

  bool is_elastic() const { return elastic_; }
  double tau() const { return evaluator.inputs.tau(); }
  double smoothing() const { return limits.smoothing(tau()); }
  bool serves_width() const {
    return evaluator.inputs.kink_width() == 0 ? problem.serves_zero_width
                                              : problem.serves_other_widths;
  }
  // The rows of a block that are kinks.
  Mask is_kink(int block) const { return problem.has_kinks ? pieces.is_kink[block] > 0 : Mask{}; }

  const Problem& problem;
  Evaluator evaluator;
  Limits limits;
  Pieces pieces;
  Bends bends;
  Table stated_soft;  // limits.soft outside the elastic mode
  Table relaxable;    // the rows that it adds
  Matrices matrices;
  Scaling scaling;
  NewtonSystem system;
  Table stage_costs;  // of the latest evaluation

 private:
  std::optional<Status> read_limits();
  void measure_bounds();
  void drop_bounds_under_equalities();
  void classify_rows();
  void bind(const Iterate& iterate);
  void select(const Iterate& iterate, const Iterate* near = nullptr);
  void bind_values(const Iterate& iterate);
  void choose_hessian(bool exact);
  bool measure(Iterate& iterate) const;

  bool was_exact_ = false, elastic_ = false;
  std::optional<Status> limits_status_;
  bool limits_known_ = false, shared_finite_ = false;
  std::uint64_t checked_version_ = 0;  // of the shared parameters
};

}  // namespace diffmpc
