#include "nlp/subproblem.hpp"

namespace diffmpc {
namespace {

// The error that a QP may leave, relative to its step. The next iteration removes it.
constexpr double kAccuracy = 1e-4;
// A QP's tolerance: a share of the SQP's, but not less than rounding leaves of a row's size.
constexpr double kShare = 0.1, kRounding = 1e-14;
// Pivots must be large beside what the step can have changed. With
//   allowed = kPivotChange * min(1, smallest pivot / largest metric),
// that is  kStepMargin * step size <= allowed  and  kDualMargin * |dual step| <= allowed * |duals|.
constexpr double kPivotChange = 0.05, kStepMargin = 10, kDualMargin = 2;

}  // namespace

Subproblem::Subproblem(Nlp& nlp, Iterates& iterates, Backend& backend, const Options& options,
                       Arena& arena)
    : nlp_(nlp),
      iterates_(iterates),
      options_(options),
      qp_solver_(nlp.problem, nlp.system, backend, arena),
      crossings_(nlp, arena),
      qp_{.matrices = nlp.matrices,
          .scaling = nlp.scaling,
          .limits = nlp.limits,
          .row_size = iterates.tolerances.row_size,
          .tolerance = row_table(nlp.problem, arena)},
      y_change_(row_table(nlp.problem, arena)) {}

Task<QpStatus> Subproblem::solve(double damping, bool ill_conditioned, Direction& step) {
  const Iterate& at = iterates_.present;
  qp_.stationarity = at.stationarity;
  qp_.defect = at.defect;
  qp_.gap = at.gap;
  qp_.mu = at.mu;
  qp_.slack = at.slack;
  qp_.y = at.y;
  qp_.tau = iterates_.smoothing();
  qp_.damping = damping;
  qp_.ill_conditioned = ill_conditioned;

  const Tolerances& tolerances = iterates_.tolerances;
  qp_.tolerance.assign(
      [&](int i) { return max(kShare * tolerances.row[i], kRounding * tolerances.row_size[i]); });
  const double share = kShare * options_.tolerance;
  qp_.least_cost_scale = tolerances.cost_scale * share * share;
  const bool may_be_last = nlp_.problem.piecewise_quadratic || options_.rti || ill_conditioned;
  qp_.accuracy = may_be_last ? 0 : kAccuracy;
  return run(at.rows, false, step);
}

Task<QpStatus> Subproblem::correct(const Direction& step, Direction& corrected) {
  const Iterate& trial = iterates_.trial;
  qp_.defect = trial.defect;
  qp_.defect.add(1, iterates_.present.defect);
  qp_.gap = trial.gap;
  for (int s = 0; s < 2; ++s) qp_.gap[s].add(kSign[s], step.rows);
  trial.rows.add(-1, step.rows);
  return run(trial.rows, true, corrected);
}

Task<QpStatus> Subproblem::run(Table kinks, bool nearby, Direction& step) {
  if (nlp_.problem.has_kinks) return run_across_kinks(kinks, nearby, step);
  return nearby ? qp_solver_.solve_nearby(qp_, step) : qp_solver_.solve(qp_, step);
}

Task<QpStatus> Subproblem::run_across_kinks(Table kinks, bool nearby, Direction& step) {
  while (true) {
    const Qp whole = crossings_.added_to(qp_, iterates_.present, kinks);
    Task<QpStatus> solving =
        nearby ? qp_solver_.solve_nearby(whole, step) : qp_solver_.solve(whole, step);
    const QpStatus status = co_await solving;
    if (status != QpStatus::kSolved) co_return status;
    if (crossings_.shut_those_exploited(whole, step)) continue;
    crossings_.read_step(whole, iterates_.present, step);
    co_return status;
  }
}

// A row that was held with next to no multiplier may hide a way down.
bool Subproblem::holds_row_weakly() const {
  if (iterates_.smoothing() > 0 || !qp_solver_.holds_any_row()) return false;
  const Table y = iterates_.present.y;
  Vec weak{};
  for (int i = 0; i < y.blocks; ++i) {
    const Vec dual_distance = abs(y[i]) * nlp_.scaling.schur[i];
    const Vec held = qp_solver_.active_set()[i] * (1 - nlp_.limits.equality[i]);
    weak += only(dual_distance <= iterates_.tolerances.reachable(i), abs(held));
  }
  return sum_of(weak) > 0;
}

bool Subproblem::shows_minimum(const Direction& step) {
  if (!qp_solver_.factors_match_solution || nlp_.problem.has_bends || holds_row_weakly()) {
    return false;
  }
  if (nlp_.problem.linear_quadratic) return true;
  const Iterate &now = iterates_.present, &before = iterates_.trial;
  for (int i = 0; i < now.thresholds.blocks; ++i) {
    if (any(now.side(i) != before.side(i))) return false;
  }
  const double usual_pivot = nlp_.problem.range_over_pivots(nlp_.scaling.metric).second;
  const double allowed = kPivotChange * std::min(1.0, nlp_.system.smallest_pivot / usual_pivot);
  if (kStepMargin * iterates_.last_step.size > allowed) return false;
  y_change_.assign([&](int i) { return now.y[i] - before.y[i]; });
  return kDualMargin * kDualMargin * squared_dual_norm(nlp_, step.lambda, y_change_) <=
         allowed * allowed * squared_dual_norm(nlp_, now.lambda, now.y);
}

}  // namespace diffmpc
