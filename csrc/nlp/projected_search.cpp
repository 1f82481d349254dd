#include "nlp/projected_search.hpp"

namespace diffmpc {
namespace {

// So small a rho holds independent rows well enough, and does not act on a nearly dependent one.
constexpr double kRho = 1e6;
// It makes the Hessian definite, and the moves short.
constexpr double kDamping = 1;
// A projection fails after so many steps, or if  defect > last defect / kLeastGain.
constexpr int kMaxIterations = 6;
constexpr double kLeastGain = 2;
// Newton's method takes a defect of this many units to rounding in one more step.
constexpr double kLastDefect = 1e-9;
// Each trial may cost a projection, so there are few.
constexpr double kBacktracking = 4, kShortestStep = 1e-2;
// Defects that the multipliers magnify to no more than this many units need no projection.
constexpr double kHarmless = 1e-7;
// The share of the cost scale by which magnified rounding errors may raise the exact penalty.
constexpr double kNoise = 1e-7;

}  // namespace

ProjectedSearch::ProjectedSearch(Nlp& nlp, Iterates& iterates, const Filter& filter, Arena& arena)
    : nlp_(nlp), iterates_(iterates), filter_(filter) {
  for (Table* table : {&wanted_, &rho_, &y_step_}) *table = row_table(nlp.problem, arena);
}

Task<bool> ProjectedSearch::run(const Direction& step) {
  const Iterate &present = iterates_.present, &trial = iterates_.trial;
  const Units& units = iterates_.units;
  const double highest = exact_penalty(present, step) + kNoise * units.cost_scale;
  for (double length = 1; length > kShortestStep; length /= kBacktracking) {
    if (!iterates_.try_step(step, length)) continue;
    const double gain =
        std::sqrt(squared_dual_norm(nlp_, trial.lambda, trial.y) / units.cost_scale);
    if (gain * units.largest_defect(nlp_, trial) > kHarmless) {
      wanted_.assign([&](int i) { return present.rows[i] + length * step.rows[i]; });
      const bool projected = co_await project();
      if (!projected) continue;
    }
    if (exact_penalty(trial, step) > highest) continue;
    iterates_.accept(step, length);
    co_return true;
  }
  co_return false;
}

// The objective, with each violation weighed by twice its multiplier. The filter would not do: it
// cannot tell a violation that is costly to remove from one that is not.
double ProjectedSearch::exact_penalty(const Iterate& iterate, const Direction& step) const {
  Vec total{};
  for (int i = 0; i < iterate.y.blocks; ++i) {
    const Vec mu = step.mu[0][i] + step.mu[1][i];
    for (int s = 0; s < 2; ++s) total += mu * max(-iterate.gap[s][i] - iterate.slack[s][i], 0);
  }
  for (int i = 0; i < iterate.defect.blocks; ++i)
    total += abs(iterate.lambda[i] * iterate.defect[i]);
  return filter_.objective(iterate, iterates_.smoothing()) + 2 * sum_of(total);
}

// With the trial's defects, and with the weight rho on the rows that it holds.
NewtonSystem::Request ProjectedSearch::solve() {
  const Iterate& trial = iterates_.trial;
  const Limits& limits = nlp_.limits;
  nlp_.scaling.choose_rho(kRho, kRho, rho_);
  rho_.assign([&](int i) {
    const Vec mu = abs(trial.y[i]);
    const Mask violated = (limits.soft[i] > 0) & (mu >= limits.l1[i]);
    const Mask held =
        (limits.equality[i] > 0) | (mu * nlp_.scaling.schur[i] > max(trial.margin(i), 0));
    return only(held & ~violated, limits.movable[i] * rho_[i]);
  });
  y_step_.assign([&](int i) { return rho_[i] * (trial.rows[i] - wanted_[i]); });
  nlp_.matrices.add_rows_transposed(y_step_, nlp_.system.gradient);
  nlp_.system.defect.copy(trial.defect);
  return nlp_.system.factorise_and_solve(rho_, kDamping);
}

Task<bool> ProjectedSearch::project() {
  Iterate& trial = iterates_.trial;
  const NewtonSystem& system = nlp_.system;
  double previous = kInfinity;
  for (int iteration = 0; previous > kLastDefect; ++iteration) {
    const double defect = iterates_.units.largest_defect(nlp_, trial);
    if (iteration == kMaxIterations || defect > previous / kLeastGain) co_return false;
    if (!nlp_.linearise(trial, false)) co_return false;
    previous = defect;
    system.gradient.fill(0);
    const bool definite = co_await solve();
    if (!definite) co_return false;
    trial.z.add(1, system.z);
    if (!nlp_.evaluate(trial, &trial)) co_return false;
  }
  if (!nlp_.linearise(trial, false)) co_return false;
  system.gradient.copy(trial.stationarity);
  const bool definite = co_await solve();
  if (definite) trial.lambda.add(1, system.lambda);
  co_return definite&& nlp_.evaluate(trial, &trial);
}

}  // namespace diffmpc
