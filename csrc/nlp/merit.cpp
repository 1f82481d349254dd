#include "nlp/merit.hpp"

#include "model/vector_math.hpp"
#include "tune.hpp"

namespace diffmpc {
namespace {

Vec logarithm(Vec value) {
  apply(Op::kLog, &value, &value, &value, 1);
  return value;
}

Vec side_cost(Mask smoothed, Vec distance, Vec weight, double tau) {
  const Vec violation = weight * max(-distance, 0);
  if (tau == 0) return violation;
  const Vec knee = smoothed ? max(tau / weight, distance) : splat(1);
  return smoothed ? weight * (knee - distance) - tau * logarithm(knee) : violation;
}

}  // namespace

Merit::Merit(const Nlp& nlp, Arena& arena)
    : nlp_(nlp),
      defect_weight_(arena, nlp.problem.dims.nx, nlp.problem.dims.stride),
      row_weight_(row_table(nlp.problem, arena)) {}

void Merit::reset() {
  defect_weight_.fill(0);
  row_weight_.fill(0);
}

template <class Distance>
double Merit::of_rows(Distance distance, const Sides& slack) const {
  const Limits& limits = nlp_.limits;
  Vec total{};
  for (int s : {0, 1}) {
    for (int i = 0; i < row_weight_.blocks; ++i) {
      const Vec gap = distance(s, i), violation = slack[s][i];
      const Mask smoothed = (gap < kInfinity) & (limits.equality[i] == 0);
      total += side_cost(smoothed, gap + violation, row_weight_[i], tau_);
      if (!limits.any_soft) continue;
      const Vec slope = limits.l1[i] + limits.l2[i] * violation;
      total += violation * (limits.l1[i] + slope) / 2;
      total += side_cost(smoothed & (limits.soft[i] > 0), violation, 2 * (slope + row_weight_[i]), tau_);
    }
  }
  return sum_of(total);
}

double Merit::of_defects(Table defect) const {
  Vec total{};
  for (int i = 0; i < defect.blocks; ++i) total += defect_weight_[i] * abs(defect[i]);
  return sum_of(total);
}

double Merit::operator()(const Iterate& iterate) const {
  return iterate.cost + of_defects(iterate.defect) +
         of_rows([&](int s, int i) { return iterate.gap[s][i]; }, iterate.slack);
}

double Merit::promised_decrease(const Iterate& iterate, const QpSolution& step) const {
  const double after = of_rows(
      [&](int s, int i) { return iterate.gap[s][i] - kSign[s] * step.rows[i]; }, step.slack);
  return (*this)(iterate) - iterate.cost - after - dot(iterate.gradient, step.z);
}

double Merit::prepare(const Iterate& iterate, const QpSolution& step, double tau) {
  tau_ = tau;
  const double margin = TUNE(WEIGHT, 1.1), memory = TUNE(MEMORY, 0.5);
  auto follow = [=](Vec weight, Vec multiplier) {
    const Vec needed = margin * multiplier;
    return max(needed, memory * weight + (1 - memory) * needed);
  };
  defect_weight_.assign(
      [&](int i) { return follow(defect_weight_[i], abs(iterate.lambda[i] + step.lambda[i])); });
  row_weight_.assign([&](int i) { return follow(row_weight_[i], step.mu[0][i] + step.mu[1][i]); });

  // Along negative curvature, the step descends only if feasibility counts for more.
  double decrease = promised_decrease(iterate, step);
  for (int attempt = 0; decrease < 0 && attempt < 3; ++attempt) {
    defect_weight_.add(1, defect_weight_);
    row_weight_.add(1, row_weight_);
    decrease = promised_decrease(iterate, step);
  }
  return decrease;
}

}  // namespace diffmpc
