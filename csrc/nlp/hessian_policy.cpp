#include "nlp/hessian_policy.hpp"

namespace diffmpc {
namespace {

// Damping is a multiple of the metric. Its search starts at kFirstDamping, or at the last that was
// needed over kSlowGrowth, and fails at kMostDamping.
constexpr double kFirstDamping = 1e-3, kLeastDamping = 1e-10, kMostDamping = 1e12;
// Its factors: from the floor, and after that.
constexpr double kSlowGrowth = 4, kFastGrowth = 8;
// So much damping says that the multipliers have exploded, and the exact Hessian with them. A wary
// solve gives that Hessian up once the damping is as large as the metric.
constexpr double kHeavyDamping = 1e4, kWaryDamping = 1;
// As in Levenberg-Marquardt, the floor follows how much of each step the line search takes. It
// jumps after none, rises if  length < kShortStep,  and falls if  length >= kLongStep.
constexpr double kShortStep = 0.1, kLongStep = 0.5;
constexpr double kGrowthAfterFailure = 100, kFloorAfterFailure = 10 * kFirstDamping;
constexpr double kFloorDecrease = 8, kNegligibleFloor = kFirstDamping / 10;
// Gauss-Newton gives way after a full step of this relative size, or after this many steps.
constexpr double kNear = 0.25;
constexpr int kPatienceWithFullSteps = 20, kPatienceWithLineSearch = 10;

}  // namespace

void HessianPolicy::reset(bool wary) {
  wary_ = wary;
  linearised_ = false;
  wants_exact_ = choice_ == Hessian::kExact;
  damping = floor_ = last_needed_ = 0;
  steps_ = refusals_ = pause_ = 0;
}

bool HessianPolicy::linearise(const Iterate& iterate) {
  if (linearised_) return true;
  exact_ = wants_exact_;
  dropped_ = false;
  if (nlp_.linearise(iterate, exact_, Bends::Curvature::kForStep)) return linearised_ = true;
  // Infinite curvature, as of |u|^1.5 at zero, need not stop the step.
  exact_ = false;
  dropped_ = true;
  return linearised_ = nlp_.drop_infinite_curvature(iterate);
}

bool HessianPolicy::linearise_exactly(const Iterate& iterate) {
  const bool current = std::exchange(linearised_, false) && is_exact() && !nlp_.problem.has_bends;
  return current || nlp_.linearise(iterate, true);
}

bool HessianPolicy::fall_back_to_gauss_newton(const Iterate& iterate) {
  if (!exact_ || nlp_.problem.gauss_newton_is_exact) return false;
  exact_ = false;
  damping = floor_;
  pause_ = refusals_++;
  return nlp_.use_gauss_newton(iterate);
}

bool HessianPolicy::damp_more(const Iterate& iterate) {
  if (damping >= (wary_ ? kWaryDamping : kHeavyDamping) && fall_back_to_gauss_newton(iterate))
    return true;
  const double first =
      last_needed_ > 0 ? std::max(kLeastDamping, last_needed_ / kSlowGrowth) : kFirstDamping;
  damping = damping == floor_ ? std::max(kSlowGrowth * damping, first) : kFastGrowth * damping;
  return damping < kMostDamping;
}

void HessianPolicy::end_step(Iterates::Step step, bool full_steps) {
  if (damping > floor_) last_needed_ = damping;
  if (step.length == 0) {
    floor_ = std::max(kGrowthAfterFailure * damping, kFloorAfterFailure);
  } else if (step.length < kShortStep) {
    floor_ = std::max(kSlowGrowth * damping, kFirstDamping);
  } else if (step.length >= kLongStep) {
    floor_ = floor_ > kNegligibleFloor ? floor_ / kFloorDecrease : 0;
  }

  if (choice_ == Hessian::kAuto) {
    const bool near = step.length == 1 && step.size < kNear && pause_-- <= 0;
    const int patience = full_steps ? kPatienceWithFullSteps : kPatienceWithLineSearch;
    wants_exact_ = ++steps_ >= patience || near || (wants_exact_ && !full_steps);
  }
  linearised_ = false;
}

}  // namespace diffmpc
