#include "qp/qp_solver.hpp"

namespace diffmpc {
namespace {

// Of the interior-point method. A nearby QP is only worth a few.
constexpr int kMaxIterations = 200, kMaxNearbyIterations = 6;
// Guesses of the active set: from the iterate, and from a prediction that should be nearly right.
constexpr int kColdGuesses = 8, kWarmGuesses = 3;
// The fall in the barrier value and the residuals before the first handover, and between tries.
constexpr double kFirstHandover = 1e-4, kNextHandover = 1e-2;
// A start too close to the boundary jams in steps of  length < kShortStep.  After so many in a row
// it is redone, or else the QP is taken for infeasible if it may be, or else the method stops.
constexpr double kShortStep = 0.05;
constexpr int kShortStepsToRestart = 2, kShortStepsToInfeasible = 6, kShortStepsToStop = 12;
// A restart, with a larger barrier value, needs more than kFarFromFeasible of the residuals left.
constexpr double kFarFromFeasible = 1e-6, kBarrierGrowth = 1e3, kMaxBarrierFactor = 1e24;
// squared_dual_norm > kDivergedMultipliers * the first barrier value  suggests infeasibility. But
// it also holds for an unstable system whose controls saturate, which is feasible all the same.
constexpr double kDivergedMultipliers = 1e12;
// Shares of the first barrier value and residuals. Below the first, a pivot can fail by rounding
// alone. The second solves a QP with no smoothing, and below the third nothing more is gained.
constexpr double kPivotsUnreliable = 1e-8, kConverged = 1e-14, kExhausted = 1e-24;
// A solve that got most of the way still makes a useful step, which the line search will judge.
// It needs  row_error <= kUsefulRowError  and  infeasibility <= kUsefulInfeasibility.
constexpr double kUsefulRowError = 10, kUsefulInfeasibility = 1e-3;
constexpr double kFullAccuracy = 1e-10;  // what rounding allows of the relative residuals

}  // namespace

Task<QpStatus> QpSolver::solve(const Qp& qp, QpSolution& solution) {
  factors_match_solution = true;
  if (qp.tau == 0) {
    active_set_.guess_from_iterate(qp);
    const QpStatus status = co_await active_set_.solve(qp, kColdGuesses, solution);
    if (status == QpStatus::kSolved || status == QpStatus::kIndefinite) co_return status;
    if (!qp.limits.any_inequality) co_return QpStatus::kInfeasible;
  }
  co_return co_await follow_path(qp, kMaxIterations, solution);
}

Task<QpStatus> QpSolver::solve_nearby(const Qp& qp, QpSolution& solution) {
  if (qp.tau > 0) co_return co_await follow_path(qp, kMaxNearbyIterations, solution);
  active_set_.guess_from_iterate(qp);
  co_return co_await active_set_.solve(qp, kWarmGuesses, solution);
}

Task<QpStatus> QpSolver::follow_path(const Qp& qp, int max_iterations, QpSolution& solution) {
  const InteriorPoint::Statistics& statistics = interior_point_.statistics();
  const InteriorIterate::Errors& errors = statistics.errors;
  const double accuracy = std::max(qp.accuracy, kFullAccuracy);
  const double diverged =
      qp.ill_conditioned ? kDivergedMultipliers * kDivergedMultipliers : kDivergedMultipliers;
  double barrier_factor = 1, handover = kFirstHandover;
  int short_steps = 0;
  interior_point_.start(qp, barrier_factor);
  for (int iteration = 0; iteration < max_iterations; ++iteration) {
    const bool definite = co_await interior_point_.iterate(qp);
    const double left =
        std::max(statistics.infeasibility, statistics.barrier / statistics.first_barrier);
    const bool violated = errors.row_error > 1;
    const bool suspect = violated && qp.limits.may_conflict;
    if (suspect &&
        errors.squared_dual_norm > diverged * statistics.first_barrier / barrier_factor) {
      co_return QpStatus::kInfeasible;
    }
    if (!definite && left > kPivotsUnreliable) co_return QpStatus::kIndefinite;
    if (!std::isfinite(left)) co_return QpStatus::kUnfinished;

    short_steps = statistics.step_length < kShortStep ? short_steps + 1 : 0;
    const bool far = statistics.infeasibility > kFarFromFeasible || (violated && left > 1);
    if (short_steps >= kShortStepsToRestart && far && barrier_factor < kMaxBarrierFactor) {
      interior_point_.start(qp, barrier_factor *= kBarrierGrowth);
      short_steps = 0;
      handover = kFirstHandover;
      continue;
    }
    if (short_steps >= kShortStepsToInfeasible && suspect) co_return QpStatus::kInfeasible;

    if (qp.tau == 0 && definite && left < handover) {
      interior_point_.predict_active_set(qp, active_set_.state, active_set_.y);
      const QpStatus status = co_await active_set_.solve(qp, kWarmGuesses, solution);
      if (status == QpStatus::kSolved) co_return status;
      handover = left * kNextHandover;
    }
    // After a very short step there may be no next iteration to mend the products.
    const double off_centre = std::clamp(errors.step_size, kFullAccuracy, accuracy);
    const bool centred = qp.tau > 0 ? errors.centrality <= off_centre : left <= kConverged;
    const bool converged = centred && !violated && statistics.infeasibility <= accuracy;
    if (converged || !definite || left < kExhausted || short_steps >= kShortStepsToStop) break;
  }
  const bool violated = errors.row_error > kUsefulRowError;
  if (violated && qp.limits.may_conflict) co_return QpStatus::kInfeasible;
  if (violated || statistics.infeasibility > kUsefulInfeasibility) co_return QpStatus::kUnfinished;
  interior_point_.finish(qp, solution);
  factors_match_solution = false;
  co_return all_finite(solution.z) ? QpStatus::kSolved : QpStatus::kUnfinished;
}

}  // namespace diffmpc
