#include "qp/qp_solver.hpp"

#include "tune.hpp"

namespace diffmpc {
namespace {

constexpr int kMaxIterations = 80;

bool is_smoothed(const Qp& qp) { return qp.tau > 0 && qp.limits.any_inequality; }

}  // namespace

Task<QpStatus> QpSolver::solve(const Qp& qp, QpSolution& solution) {
  kept_active_set = false;
  factors_match_solution = true;
  if (!is_smoothed(qp)) {
    active_set_.guess_from_iterate(qp);
    const QpStatus status = co_await active_set_.solve(qp, int(TUNE(GUESSES, 8)), solution);
    kept_active_set = status == QpStatus::kSolved && active_set_.changes == 0;
    if (status == QpStatus::kSolved || status == QpStatus::kIndefinite) co_return status;
    if (!qp.limits.any_inequality) co_return QpStatus::kInfeasible;
  }
  co_return co_await follow_path(qp, kMaxIterations, solution);
}

Task<QpStatus> QpSolver::solve_nearby(const Qp& qp, QpSolution& solution) {
  if (is_smoothed(qp)) co_return co_await follow_path(qp, 6, solution);
  active_set_.guess_from_iterate(qp);
  co_return co_await active_set_.solve(qp, 3, solution);
}

Task<QpStatus> QpSolver::follow_path(const Qp& qp, int max_iterations, QpSolution& solution) {
  const InteriorPoint::Progress& progress = interior_point_.progress();
  double boost = 1;
  interior_point_.start(qp, boost);
  double handover = TUNE(HANDOVER, 1e-3);
  int short_steps = 0;
  for (int iteration = 0; iteration < max_iterations; ++iteration) {
    const bool definite = co_await interior_point_.iterate(qp);
    const double left = std::max(progress.infeasibility, progress.barrier / progress.first_barrier);
    if (TUNE(V, 0)) std::printf("    ip %d a=%.3f rho=%.1e mu=%.1e/%.1e cen=%.1e row=%.1e en=%.1e def=%d\n", iteration, progress.step_length, progress.infeasibility, progress.barrier, progress.first_barrier, progress.centrality, progress.row_error, progress.dual_energy, definite);
    const bool diverging = progress.row_error > 1 && progress.dual_energy > TUNE(ENERGY, 1e12) * progress.first_barrier / boost;
    if (diverging) co_return QpStatus::kInfeasible;
    if (!definite && left > 1e-8) co_return QpStatus::kIndefinite;
    if (!std::isfinite(left)) co_return QpStatus::kUnfinished;

    short_steps = progress.step_length < TUNE(JAMLEN, 0.05) ? short_steps + 1 : 0;
    // A start too close to the boundary jams.
    if (short_steps >= TUNE(JAM, 2) && progress.infeasibility > 1e-6 && boost < TUNE(MAXBOOST, 1e7)) {
      interior_point_.start(qp, boost *= TUNE(BOOST, 1e3));
      short_steps = 0;
      handover = TUNE(HANDOVER, 1e-3);
      continue;
    }
    if (short_steps >= TUNE(SHORT, 6) && progress.row_error > 1) co_return QpStatus::kInfeasible;

    const double accuracy = std::max(qp.accuracy, 1e-10);
    const bool feasible = progress.row_error <= 1 && progress.infeasibility <= accuracy;
    if (qp.tau == 0 && definite && left < handover) {
      interior_point_.predict_active_set(qp, active_set_.state, active_set_.y);
      const QpStatus status = co_await active_set_.solve(qp, int(TUNE(GUESSES2, 3)), solution);
      if (status == QpStatus::kSolved) co_return status;
      handover = left * TUNE(HANDOVER2, 1e-2);
    }
    const bool centred = qp.tau > 0 ? progress.centrality <= accuracy : left <= 1e-14;
    if ((feasible && centred) || !definite || left < 1e-24 || short_steps >= 12) break;
  }
  // An unfinished solve still makes a useful step, which the line search will judge.
  if (progress.row_error > 10) co_return QpStatus::kInfeasible;
  if (progress.infeasibility > 1e-3) co_return QpStatus::kUnfinished;
  interior_point_.finish(qp, solution);
  factors_match_solution = false;
  co_return all_finite(solution.z) ? QpStatus::kSolved : QpStatus::kUnfinished;
}

}  // namespace diffmpc
