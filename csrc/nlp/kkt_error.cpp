#include "nlp/kkt_error.hpp"

namespace diffmpc {
namespace {

// The share of the largest term that rounding, and its growth along the horizon, may leave.
constexpr double kRounding = 1e-12;

struct PairErrors {
  Vec absolute{}, relative{};

  // `dual_weight` turns a multiplier into the distance that is as far from its tolerance.
  template <bool kSmoothed>
  DIFFMPC_INLINE void add(Mask counts, Vec distance, Vec dual, double tau, Vec dual_weight) {
    auto error = [=](Vec weight) {
      const Vec weighted = dual * weight;
      if (!kSmoothed) return abs(min(distance, weighted));
      const Vec off_path = abs(distance * weighted - tau * weight) /
                           max(max(distance, weighted), 1e-3 * std::sqrt(tau));
      return max(off_path, -min(distance, weighted));
    };
    absolute = max(only(counts, error(splat(1))), absolute);
    // A derivative near a kink divides by the distance, so smoothing needs it to more digits.
    relative = max(only(counts, (kSmoothed ? 100 : 1) * error(dual_weight)), relative);
  }
};

template <bool kSmoothed>
void add_rows(const Nlp& nlp, const Iterate& iterate, double tau, double tolerance,
              KktError& error) {
  const Limits& limits = nlp.limits;
  PairErrors pairs;
  Vec violation{}, immovable{};
  for (int i = 0; i < iterate.y.blocks; ++i) {
    const Vec dual_weight = max(nlp.scaling.compliance[i], 1);
    const Vec unequal = 1 - limits.equality[i];
    const Vec heeded = min(limits.movable[i] + limits.soft[i] + (kSmoothed ? unequal : Vec{}), 1);
    for (int s = 0; s < 2; ++s) {
      const Vec distance = iterate.gap[s][i] + iterate.slack[s][i], mu = iterate.mu[s][i];
      const Vec inequality = only(distance < kInfinity, heeded * unequal),
                excess = max(-distance, 0);
      violation = max(heeded * excess, violation);
      immovable = max((1 - heeded) * excess, immovable);
      pairs.add<kSmoothed>(inequality > 0, distance, mu, tau, dual_weight);
      if (!limits.any_soft) continue;
      const Vec slack = iterate.slack[s][i], nu = limits.l1[i] + limits.l2[i] * slack - mu;
      pairs.add<kSmoothed>(inequality * limits.soft[i] > 0, slack, nu, tau, dual_weight);
    }
  }
  error.infeasibility = std::max(error.infeasibility, max_of(violation));
  error.immovable = max_of(immovable);
  error.absolute = std::max(error.absolute, max_of(pairs.absolute));
  error.relative = std::max(error.relative, max_of(pairs.relative) / tolerance);
}

}  // namespace

KktError kkt_error(const Nlp& nlp, const Iterate& iterate, double tau, double tolerance) {
  const Dimensions& dims = nlp.problem.dims;
  KktError error{};
  double largest_z = 0, largest_force = 0;
  for (int j = 0; j < dims.nz(); ++j) {
    const double residual = largest_in_row(iterate.stationarity.row(j), dims.stages);
    const double size = largest_in_row(iterate.z.row(j), dims.stages);
    const double curvature = nlp.scaling.curvature[j];
    const double faded =
        largest_in_row(iterate.stationarity.row(j), dims.stages, nlp.scaling.fading);
    error.absolute = std::max(error.absolute, residual);
    error.relative = std::max(
        error.relative, std::max(residual, faded / (curvature * std::max(1.0, size))) / tolerance);
    largest_z = std::max(largest_z, size);
    largest_force = std::max(largest_force, curvature * size);
  }
  error.infeasibility = largest(iterate.defect);
  const bool smoothed = tau > 0 && nlp.limits.any_inequality;
  (smoothed ? add_rows<true> : add_rows<false>)(nlp, iterate, tau, tolerance, error);
  error.absolute = std::max(error.absolute, error.infeasibility);
  error.relative = std::max(error.relative, error.infeasibility / tolerance);

  error.relaxed = error.relative;
  if (error.relative > 1) {
    for (Table table : {iterate.gradient, iterate.lambda, iterate.y}) {
      largest_force = std::max(largest_force, largest(table));
    }
    const double primal =
        std::max(tolerance, kRounding * std::max(largest_z, largest(iterate.rows)));
    const double dual = std::max(primal, kRounding * largest_force);
    error.relaxed = std::max(error.absolute / dual, error.infeasibility / primal);
  }
  return error;
}

}  // namespace diffmpc
