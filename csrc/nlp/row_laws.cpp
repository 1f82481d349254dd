#include "nlp/row_laws.hpp"

#include "nlp/kkt_error.hpp"
#include "qp/springs.hpp"

namespace diffmpc {
namespace {

// Stands for an infinite spring, and leaves room for sums and products.
constexpr double kRigid = 1e150;

// dual / distance on the central path, from whichever of the two is known to more digits.
Vec smoothed_spring(Vec distance, Vec dual, Vec compliance, double tau) {
  const Vec spring = dual * compliance > distance ? dual * dual / tau : tau / (distance * distance);
  return min(spring, kRigid);
}

}  // namespace

RowLaws::RowLaws(const Nlp& nlp, Arena& arena) : nlp_(nlp) {
  for (Table* table : {&spring, &stiffness, &leak, &rigidity})
    *table = row_table(nlp.problem, arena);
  for (Sides* sides : {&share, &follow, &yield}) *sides = row_sides(nlp.problem, arena);
}

void RowLaws::set(const Iterate& iterate, double tau, const Tolerances& tolerances, Held held) {
  const Limits& limits = nlp_.limits;
  for (int i = 0; i < spring.blocks; ++i) {
    const Vec compliance = nlp_.scaling.compliance[i];
    const Vec near = tolerances.reachable(i);
    const Vec least_push = held == Held::kFirmly    ? near
                           : held == Held::kPressed ? Vec{}
                                                    : -limits.movable[i];
    const Mask kink = nlp_.is_kink(i);
    Vec of_side[2];
    for (int s = 0; s < 2; ++s) {
      const Vec mu = iterate.mu[s][i], slack = iterate.slack[s][i];
      const Vec distance = iterate.gap[s][i] + slack;
      const Vec push = mu * compliance;
      const Mask pressed = (push > least_push) & (distance <= max(near, push));
      Vec side = only(pressed, splat(kRigid));
      if (tau > 0) {
        const Vec smoothed =
            only(distance < kInfinity, smoothed_spring(distance, mu, compliance, tau));
        side = kink ? side : smoothed;
      }
      if (any(kink)) {
        // On the other piece, what is left of the price holds it.
        const Vec price = iterate.prices[i], other_push = (price - mu) * compliance;
        side =
            only(~kink | ((price > 0) & (held == Held::kFirmly ? other_push > near : kink)), side);
      }
      if (limits.any_soft) {
        const Vec l1 = limits.l1[i], l2 = limits.l2[i], nu = l1 + l2 * slack - mu;
        const Mask soft = (limits.soft[i] > 0) & (distance < kInfinity);
        Vec other;
        if (tau > 0) {
          other =
              l2 + smoothed_spring(slack, slack_multiplier(limits, i, slack, mu), compliance, tau);
        } else {
          const Mask violated =
              (slack > max(near, nu * compliance)) | (pressed & (mu >= l1 * (1 - 1e-12)));
          side = (soft & violated) ? splat(kRigid) : side;
          other = violated ? l2 : splat(kRigid * 1e30);
        }
        yield[s][i] = only(soft, 1 / (side + other));
        follow[s][i] = side * yield[s][i];
        side = soft ? other * follow[s][i] : side;
      }
      of_side[s] = side;
    }
    const Mask equality = limits.equality[i] > 0;
    const Vec total = of_side[0] + of_side[1], inverse = only(total > 0, 1 / total);
    spring[i] = equality ? kRigid * limits.movable[i] : total;
    share[1][i] = equality ? only(iterate.y[i] >= 0, splat(1)) : of_side[1] * inverse;
    share[0][i] = equality ? 1 - share[1][i] : of_side[0] * inverse;
  }
  any_spring_ = largest(spring) > 0;
  delicate =
      any_spring_ && !nlp_.problem.piecewise_quadratic &&
      multiplier_energy(nlp_, iterate.lambda, iterate.y) > kHugeMultipliers * tolerances.energy;
}

// Stiffer rungs serve rows that are nearly dependent, and the softest a problem whose curvature
// varies so much that rounding swamps the pivots.
void RowLaws::choose_stiffness(int rung) {
  constexpr double kOnControls[] = {1e8, 1e11, 1e14, 1e4}, kOnStates[] = {1e9, 1e12, 1e14, 1e5};
  nlp_.scaling.row_stiffness(kOnControls[rung], kOnStates[rung], rigidity);
  leak.assign([&](int i) { return rigidity[i] / (rigidity[i] + spring[i]); });
  stiffness.assign([&](int i) { return spring[i] * leak[i]; });
}

}  // namespace diffmpc
