#include "nlp/elastic.hpp"

namespace diffmpc {
namespace {

constexpr double kGrowth = 100, kRange = 1e8;

}  // namespace

void Elastic::reset() {
  if (nlp_.is_elastic()) nlp_.set_elastic(0);
  penalty = first_penalty_ = 0;
}

void Elastic::enter(bool for_good) {
  for_good_ = for_good;
  if (first_penalty_ == 0)
    first_penalty_ = 10 * nlp_.scaling.typical_force(iterates_.present.gradient);
  set_penalty(first_penalty_);
}

bool Elastic::raise_penalty() {
  if (penalty * kGrowth > 2 * kRange * first_penalty_) return false;
  set_penalty(penalty * kGrowth);
  return true;
}

void Elastic::set_penalty(double value) {
  nlp_.set_elastic(penalty = value);
  iterates_.refresh();
}

bool Elastic::could_help() const {
  const Iterate& iterate = iterates_.present;
  Vec worst{};
  for (int i = 0; i < iterate.y.blocks; ++i) {
    const Vec violation = -min(iterate.gap[0][i], iterate.gap[1][i]);
    worst = max(only(nlp_.relaxable[i] > 0, violation), worst);
  }
  return max_of(worst) > std::max(tolerance_, largest(iterate.defect));
}

bool Elastic::is_needed() const {
  const Iterate& iterate = iterates_.present;
  Vec worst{};
  for (int s = 0; s < 2; ++s) {
    for (int i = 0; i < iterate.y.blocks; ++i) {
      const Mask pressed = (iterate.mu[s][i] > 0.9 * penalty) & (nlp_.relaxable[i] > 0);
      worst = max(only(pressed, iterate.slack[s][i]), worst);
    }
  }
  return max_of(worst) > tolerance_ / 2;
}

}  // namespace diffmpc
