// The line search's measure of an iterate: the objective plus weighted violations.
//
// Each constraint has its own weight, which follows its multiplier by Powell's rule, so units do
// not matter. With smoothing, a side at distance t costs -tau log t, continued as a straight line
// from where its slope reaches the weight.
#pragma once

#include "nlp/nlp.hpp"

namespace diffmpc {

class Merit {
 public:
  Merit(const Nlp& nlp, Arena& arena);

  void reset();
  // Adapts the weights to a step, and returns the decrease that its linear model promises.
  double prepare(const Iterate& iterate, const QpSolution& step, double tau);
  double operator()(const Iterate& iterate) const;

 private:
  template <class Distance>
  double of_rows(Distance distance, const Sides& slack) const;
  double of_defects(Table defect) const;
  double promised_decrease(const Iterate& iterate, const QpSolution& step) const;

  const Nlp& nlp_;
  Table defect_weight_, row_weight_;
  double tau_ = 0;
};

}  // namespace diffmpc
