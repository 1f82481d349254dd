#include "nlp/complementarity.hpp"

#include "nlp/kkt_error.hpp"
#include "qp/augmented_rows.hpp"

namespace diffmpc {
namespace {

// Stands for an infinite sigma, and leaves room for sums and products.
constexpr double kInfiniteSigma = 1e150;
// The same for a slack that is held at zero. It is far larger, so that the slack stays there even
// if its side is held too.
constexpr double kInfiniteSlackSigma = kInfiniteSigma * 1e30;
// A multiplier has reached its l1 weight, but for rounding, if  mu >= kAtWeight * l1.
constexpr double kAtWeight = 1 - 1e-12;

Vec finite_sigma(const CentralPair& pair) { return min(pair.sigma(), kInfiniteSigma); }

}  // namespace

Complementarity::Complementarity(const Nlp& nlp, Arena& arena) : nlp_(nlp) {
  for (Table* table : {&sigma, &weight, &decay, &rho}) *table = row_table(nlp.problem, arena);
  for (Sides* sides : {&share, &slack_slope, &inverse_pivot})
    *sides = row_sides(nlp.problem, arena);
}

void Complementarity::set(const Iterate& iterate, double tau, const Tolerances& tolerances,
                          Held held) {
  const Limits& limits = nlp_.limits;
  for (int i = 0; i < sigma.blocks; ++i) {
    const Vec schur = nlp_.scaling.schur[i];
    const Vec near = tolerances.reachable(i);
    const Vec least_dual_distance = held == Held::kFirmly    ? near
                                    : held == Held::kPressed ? Vec{}
                                                             : -limits.movable[i];
    const Mask kink = nlp_.is_kink(i);
    Vec of_side[2];
    for (int s = 0; s < 2; ++s) {
      const Vec mu = iterate.mu[s][i], slack = iterate.slack[s][i];
      const Vec distance = iterate.gap[s][i] + slack;
      const Vec dual_distance = mu * schur;
      const Mask pressed =
          (dual_distance > least_dual_distance) & (distance <= max(near, dual_distance));
      Vec side = only(pressed, splat(kInfiniteSigma));
      if (tau > 0) {
        const Vec smoothed = only(distance < kInfinity, finite_sigma({distance, mu, schur, tau}));
        side = limits.is_smoothed(i) ? smoothed : side;
      }
      if (any(kink)) {
        // On the other piece, what is left of the price holds it.
        const Vec price = iterate.prices[i], other_dual_distance = (price - mu) * schur;
        side = only(
            ~kink | ((price > 0) & (held == Held::kFirmly ? other_dual_distance > near : kink)),
            side);
      }
      if (limits.any_soft) {
        const Vec l1 = limits.l1[i], l2 = limits.l2[i], nu = l1 + l2 * slack - mu;
        const Mask soft = (limits.soft[i] > 0) & (distance < kInfinity);
        Vec other;
        if (tau > 0) {
          other = l2 + finite_sigma(CentralPair::of_slack(limits, i, slack, mu, schur, tau));
        } else {
          const Mask violated =
              (slack > max(near, nu * schur)) | (pressed & (mu >= l1 * kAtWeight));
          side = (soft & violated) ? splat(kInfiniteSigma) : side;
          other = violated ? l2 : splat(kInfiniteSlackSigma);
        }
        inverse_pivot[s][i] = only(soft, 1 / (side + other));
        slack_slope[s][i] = side * inverse_pivot[s][i];
        side = soft ? other * slack_slope[s][i] : side;
      }
      of_side[s] = side;
    }
    const Mask equality = limits.equality[i] > 0;
    const Vec total = of_side[0] + of_side[1], inverse = only(total > 0, 1 / total);
    sigma[i] = equality ? kInfiniteSigma * limits.movable[i] : total;
    share[1][i] = equality ? only(iterate.y[i] >= 0, splat(1)) : of_side[1] * inverse;
    share[0][i] = equality ? 1 - share[1][i] : of_side[0] * inverse;
  }
  any_sigma_ = largest(sigma) > 0;
  ill_conditioned =
      any_sigma_ && !nlp_.problem.piecewise_quadratic &&
      squared_dual_norm(nlp_, iterate.lambda, iterate.y) > kHugeMultipliers * tolerances.cost_scale;
}

// The larger values serve rows that are nearly dependent, and the last a problem whose curvature
// varies so much that rounding swamps the pivots.
void Complementarity::choose_rho(int level) {
  constexpr double kOnControls[kLevels] = {1e8, 1e11, 1e14, 1e4},
                   kOnStates[kLevels] = {1e9, 1e12, 1e14, 1e5};
  nlp_.scaling.choose_rho(kOnControls[level], kOnStates[level], rho);
  decay.assign([&](int i) { return rho[i] / (rho[i] + sigma[i]); });
  weight.assign([&](int i) { return sigma[i] * decay[i]; });
}

}  // namespace diffmpc
