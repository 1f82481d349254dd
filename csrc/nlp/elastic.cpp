#include "nlp/elastic.hpp"

namespace diffmpc {
namespace {

// At first, violating a row by its unit costs this many times the cost scale.
constexpr double kFirstWeight = 100;
// A violation that outlasts the largest penalty makes the problem infeasible.
constexpr double kGrowth = 100, kLargestPenalty = 1e8;
constexpr double kDiscount = 0.1;  // at each growth, so every weight still rises
// A multiplier is at its limit if  mu > kAtPenalty * l1,  as a barrier keeps it a little below.
constexpr double kAtPenalty = 0.9;

}  // namespace

void Elastic::reset() {
  if (nlp_.is_elastic()) nlp_.set_elastic(0, weights_);
  penalty = 0;
  has_weights_ = false;
}

void Elastic::enter(bool for_good, double first_penalty) {
  for_good_ = for_good;
  if (!std::exchange(has_weights_, true)) {
    const Units& units = iterates_.units;
    weights_.assign([&](int i) { return kFirstWeight * units.cost_scale * units.inverse_row[i]; });
  }
  set_penalty(first_penalty_ = first_penalty);
}

bool Elastic::raise_penalty() {
  if (penalty >= kLargestPenalty) return false;
  discount_rows_that_hold();
  set_penalty(penalty * kGrowth);
  return true;
}

// A row that holds may be what keeps a violated one from being met, if its weight is too high.
void Elastic::discount_rows_that_hold() {
  const Iterate& iterate = iterates_.present;
  for (const Segment& segment : nlp_.problem.segments) {
    for (int row = 0; row < segment.rows; ++row) {
      const double slack = std::max(largest_in(iterate.slack[0], row, segment),
                                    largest_in(iterate.slack[1], row, segment));
      if (slack > largest_in(iterates_.tolerances.row, row, segment) / 2) continue;
      double* const weights = weights_.row(row) + segment.first;
      assign_stages(weights, segment.count, [=](int k) { return kDiscount * load(weights + k); });
    }
  }
}

void Elastic::set_penalty(double value) {
  nlp_.set_elastic(penalty = value, weights_);
  iterates_.refresh();
}

double Elastic::largest_violation() const {
  const Iterate& iterate = iterates_.present;
  const Units& units = iterates_.units;
  Vec worst{};
  for (int i = 0; i < iterate.y.blocks; ++i) {
    const Vec violation = -iterate.margin(i);
    const Mask counts = (nlp_.relaxable[i] > 0) & (violation > iterates_.tolerances.reachable(i));
    worst = max(only(counts, violation * units.inverse_row[i]), worst);
  }
  return max_of(worst);
}

bool Elastic::is_needed() const {
  const Iterate& iterate = iterates_.present;
  Vec count{};
  for (int s = 0; s < 2; ++s) {
    for (int i = 0; i < iterate.y.blocks; ++i) {
      const Mask pressed = iterate.mu[s][i] > kAtPenalty * nlp_.limits.l1[i];
      const Mask violated = iterate.slack[s][i] > iterates_.tolerances.reachable(i) / 2;
      count += only(pressed & violated, nlp_.relaxable[i]);
    }
  }
  return sum_of(count) > 0;
}

}  // namespace diffmpc
