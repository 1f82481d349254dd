#include "nlp/filter.hpp"

#include "model/vector_math.hpp"

namespace diffmpc {
namespace {

// With f the objective, h the infeasibility and a the step's length, a trial beats an entry if
//   h < (1 - kFeasibilityGain * a) * its h,   or   f < its f - kObjectiveGain * weight * its h.
constexpr double kFeasibilityGain = 1e-2, kObjectiveGain = 1e-3;
// The switching condition:  a * promised decrease > h * (kSwitching * |f| + weight).
constexpr double kSwitching = 1e-3;
// Armijo's condition:  f <= the start's f - kArmijo * a * promised decrease.
constexpr double kArmijo = 1e-4;
// With h0 the first h, an iterate is nearly feasible if  h <= kSmallInfeasibility * max(1, h0),
// and is refused if  h > max(1, kInfeasibilityGrowth * h0).
constexpr double kSmallInfeasibility = 1e-4, kInfeasibilityGrowth = 10;
constexpr double kRounding = 1e-14;  // the share of f that comparisons forgive

Vec logarithm(Vec value) {
  apply(Op::kLog, &value, &value, &value, 1);
  return value;
}

}  // namespace

Filter::Measures Filter::measure(const Iterate& iterate, double tau) const {
  const Limits& limits = nlp_.limits;
  const Dimensions& dims = nlp_.problem.dims;
  Vec violations{}, logarithms{};
  double defects = 0;
  for (int i = 0; i < dims.nx; ++i) {
    const double* const row = iterate.defect.row(i);
    defects += units_.inverse_variable[dims.nu + i] *
               sum_stages(dims.stages, [=](int k) { return abs(load(row + k)); });
  }
  for (int s = 0; s < 2; ++s) {
    for (int i = 0; i < iterate.y.blocks; ++i) {
      const Vec slack = iterate.slack[s][i], distance = iterate.gap[s][i] + slack;
      Vec wanted{};
      if (tau > 0) {
        const Mask smoothed = (distance < kInfinity) & nlp_.limits.is_smoothed(i);
        wanted = only(smoothed, max(distance, iterate.interior[s][i]));
        const Vec of_slack = (smoothed & (limits.soft[i] > 0)) ? slack : splat(1);
        logarithms += logarithm(smoothed ? wanted * of_slack : splat(1));
      }
      violations += max(wanted - distance, 0) * units_.inverse_row[i];
    }
  }
  return {iterate.cost + iterate.penalty - tau * sum_of(logarithms), defects + sum_of(violations)};
}

// The multipliers convert infeasibility into the objective's units.
double Filter::weight_of_infeasibility(const Iterate& iterate) const {
  const Dimensions& dims = nlp_.problem.dims;
  double weight = 0;
  for (int i = 0; i < dims.nx; ++i) {
    const double lambda = largest_in_row(iterate.lambda.row(i), dims.stages);
    weight = std::max(weight, lambda * units_.variable[dims.nu + i]);
  }
  return weight;
}

Merit Filter::merit(const Iterate& iterate, double tau) const {
  constexpr double kMargin = 10;  // an exact penalty's weight must exceed the multipliers
  Vec of_rows{};
  for (int i = 0; i < iterate.y.blocks; ++i)
    of_rows = max(abs(iterate.y[i]) * units_.row[i], of_rows);
  const double weight =
      std::max({weight_of_infeasibility(iterate), max_of(of_rows), units_.cost_scale});
  const auto [objective, infeasibility] = measure(iterate, tau);
  return {objective, infeasibility, kMargin * weight};
}

double Filter::slope(const Iterate& iterate, const Direction& step) const {
  const Limits& limits = nlp_.limits;
  Vec total{};
  for (int s = 0; s < 2 && (tau_ > 0 || limits.any_soft); ++s) {
    for (int i = 0; i < iterate.y.blocks; ++i) {
      const Vec slack = iterate.slack[s][i], change = step.slack[s][i] - slack;
      total += (limits.l1[i] + limits.l2[i] * slack) * change;
      if (tau_ == 0) continue;
      const Vec distance = iterate.gap[s][i] + slack,
                wanted = max(distance, iterate.interior[s][i]);
      const Mask smoothed = (distance < kInfinity) & nlp_.limits.is_smoothed(i);
      const Vec move = (distance - wanted) + change - kSign[s] * step.rows[i];
      total -= tau_ * only(smoothed, move / wanted + only(limits.soft[i] > 0, change / slack));
    }
  }
  return dot(iterate.gradient, step.z) + step.crossing_cost + sum_of(total);
}

void Filter::begin(const Iterate& iterate, const Direction& step, double tau) {
  tau_ = tau;
  start_ = measure(iterate, tau);
  decrease_ = -slope(iterate, step);
  if (std::exchange(fresh_, false)) {
    small_ = kSmallInfeasibility * std::max(1.0, start_.infeasibility);
    ceiling_ = std::max(1.0, kInfeasibilityGrowth * start_.infeasibility);
  }
}

bool Filter::accepts(const Iterate& trial, double length) {
  const auto [objective, infeasibility] = last_ = measure(trial, tau_);
  const double rounding = kRounding * (std::fabs(start_.objective) + std::fabs(trial.cost));
  const double weight = weight_of_infeasibility(trial);
  auto beats = [&](const Measures& other) {
    return last_.infeasibility < (1 - kFeasibilityGain * length) * other.infeasibility ||
           last_.objective <
               other.objective - kObjectiveGain * other.infeasibility * weight + rounding;
  };
  if (!(infeasibility <= ceiling_) || !std::isfinite(objective)) return false;
  if (!std::all_of(entries_.begin(), entries_.begin() + std::min<int>(count_, entries_.size()),
                   beats))
    return false;

  // Once nearly feasible, a step that promises a lower objective must deliver some of it.
  const bool for_objective =
      decrease_ > 0 && length * decrease_ > start_.infeasibility *
                                                (std::fabs(start_.objective) * kSwitching + weight);
  const bool delivers = objective <= start_.objective - kArmijo * length * decrease_ + rounding;
  if (for_objective && start_.infeasibility <= small_) return delivers;
  if (!beats(start_)) return false;
  if (!(for_objective && delivers)) entries_[count_++ % entries_.size()] = start_;
  return true;
}

}  // namespace diffmpc
