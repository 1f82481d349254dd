// How a solution responds to a small change of its problem: the step that all derivatives share.
//
// The KKT system is symmetric. So a cotangent is just another change of the problem, and the
// response to it gives each residual its weight in the gradient.
#pragma once

#include "nlp/kkt_solver.hpp"

namespace diffmpc {

// What a solve returns, or the tangent or cotangent of it.
struct Outputs {
  static Outputs take(const Problem& problem, Arena& arena);

  bool is_cost_alone() const {
    return is_zero(z) && is_zero(lambda) && is_zero(y) && is_zero(slack);
  }
  void fill_all_but_cost(double value) const {
    for (Table table : {z, lambda, y, slack}) table.fill(value);
  }

  Table z, lambda, y, slack, cost;
};

// A change of, or a weight for, each part of the KKT conditions and the cost that has parameters.
struct Residuals {
  Residuals(const Problem& problem, Arena& arena);
  // With other tables for the first three.
  Residuals(const Problem& problem, Table stationarity, Table defect, Table rows, Arena& arena);

  void clear() const;
  void copy(const Residuals& other) const;
  // Makes them the outputs of a forward sweep, or the inputs of a reverse one.
  void bind(Evaluator& evaluator) const;

  Table stationarity, defect, rows, l1, l2, cost;
  Sides bound;
};

class Response {
  // Declared first, as the public tables are partly theirs.
  Nlp& nlp_;
  const Options& options_;
  Tolerances tolerances_;
  Complementarity complementarity_;
  KktSolver kkt_;

 public:
  Response(Nlp& nlp, const Options& options, Arena& arena);

  // To be called once `iterate` holds a solution. Returns false if the inputs are not valid.
  bool begin();
  // Returns whether the matrices are finite. Only the first call for a solution does any work.
  bool linearise();

  // These set `change` and `slack_gradient`. A sweep that the kernel lacks changes nothing.
  void set_change(Sweep sweep);
  void set_change(Sweep sweep, const Inputs& tangent);
  // `cost_seed` stands for the cotangent's own.
  void set_change(const Outputs& cotangent, double cost_seed);
  void add_to_change(const Outputs& cotangent, double cost_seed);

  // Finds the response to them, and gives whether it is accurate.
  Task<bool> solve();

  // These read the response. The second completes `weights`.
  void write(const Outputs& tangent) const;
  void weigh() const;
  // For a side of a block of rows, the changes of its slack and of its violation with no slack.
  Vec slack(int s, int i) const {
    return complementarity_.slack_slope[s][i] * violation(s, i) -
           complementarity_.inverse_pivot[s][i] * slack_gradient[s][i];
  }
  Vec violation(int s, int i) const {
    return kSign[s] * (kkt_.rows[i] + change.rows[i] - change.bound[s][i]);
  }

  // At an unsmoothed solution, the objective changes as the Lagrangian does with the solution
  // fixed. That is the *envelope* theorem, and takes no solve.
  bool has_envelope() const;
  double envelope() const;
  // Adds the weights that a cotangent of the cost has at a fixed solution. With the envelope they
  // are all that it has.
  void weigh_cost(double cost_seed) const;

  // From `weights` to a gradient. It adds to the gradient's shared parameters.
  void pull_back(const Inputs& gradient) const;

  Iterate iterate;
  Findings findings{};
  const Residuals change;
  const Sides slack_gradient;  // the change of the objective's slope in each slack
  // The first three are the response's z, lambda and y.
  const Residuals weights;

 private:
  double sum_of_stage_costs() const;

  std::optional<bool> linearised_;
};

}  // namespace diffmpc
