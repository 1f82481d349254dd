#include "nlp/elastic.hpp"

#include "tune.hpp"

namespace diffmpc {
namespace {

constexpr double kGrowth = 100, kRange = 1e8;

}  // namespace

void Elastic::reset() {
  if (nlp_.is_elastic()) nlp_.set_elastic(0);
  penalty = first_penalty_ = 0;
}

void Elastic::enter() {
  if (first_penalty_ == 0) {
    const double* const metric = nlp_.scaling.metric;
    const double curvature = *std::max_element(metric, metric + nlp_.problem.dims.nz());
    first_penalty_ = TUNE(PENALTY, 10) * std::max(largest(iterates_.present.gradient), curvature);
  }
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

bool Elastic::is_needed() const {
  const Iterate& iterate = iterates_.present;
  Vec worst{};
  for (int s : {0, 1}) {
    for (int i = 0; i < iterate.y.blocks; ++i) {
      const Mask pressed = (iterate.mu[s][i] > 0.9 * penalty) & (nlp_.stated_soft[i] == 0);
      worst = max(only(pressed, iterate.slack[s][i]), worst);
    }
  }
  return max_of(worst) > tolerance_ / 2;
}

}  // namespace diffmpc
