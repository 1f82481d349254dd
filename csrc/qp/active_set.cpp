#include "qp/active_set.hpp"

namespace diffmpc {
namespace {

// Rounding errors grow with rho, and corrections converge with it. A control reaches a state only
// weakly, so rows of states need more.
constexpr double kControlRho = 1e6, kStateRho = 1e9;
// Where corrections do not converge, rho grows. Past the limit the held rows are contradictory.
constexpr double kRhoGrowth = 1e3, kMaxRhoFactor = 1e6;
// Corrections go on while  error < last error / kLeastGain.  Slower ones want a larger rho.
constexpr double kLeastGain = 20;
constexpr int kMaxCorrections = 6;
// Rounding allows no better accuracy, relative to the step.
constexpr double kBestAccuracy = 1e-14;
// Each guess must have fewer wrong rows than those before. With this few, it may lapse once.
constexpr int kNearlySettled = 4;
// Nearly dependent rows need more corrections, and to this share of the tolerance, since a small
// miss goes with a large error in the multipliers.
constexpr int kIllConditionedCorrections = 4;
constexpr double kIllConditionedError = 1e-5;

}  // namespace

ActiveSet::ActiveSet(const Problem& problem, NewtonSystem& system, Arena& arena)
    : system_(system),
      z_(arena, problem.dims.nz(), problem.dims.stride),
      lambda_(arena, problem.dims.nx, problem.dims.stride) {
  for (Table* table : {&state, &y, &rows_, &row_step_, &equations_.rho, &equations_.weight,
                       &equations_.target, &equations_.decay, &equations_.base, &y_step_}) {
    *table = row_table(problem, arena);
  }
}

void ActiveSet::guess_from_iterate(const Qp& qp) {
  const Limits& limits = qp.limits;
  for (int i = 0; i < state.blocks; ++i) {
    Vec guess{};
    for (int s = 0; s < 2; ++s) {
      const Vec mu = qp.mu[s][i], gap = qp.gap[s][i];
      const Vec held = only(mu * qp.scaling.schur[i] > max(gap, 0), limits.movable[i]);
      const Vec violated = only((gap < 0) & (mu >= limits.l1[i]), limits.soft[i]);
      guess += kSign[s] * max(kHeld * held, kViolated * violated);
    }
    state[i] = limits.equality[i] > 0 ? limits.movable[i] : guess;
  }
  y.copy(qp.y);
}

void ActiveSet::assemble(const Qp& qp) {
  const Limits& limits = qp.limits;
  Vec held_rows{};
  for (int i = 0; i < state.blocks; ++i) {
    const Mask held = abs(state[i]) == kHeld;
    equations_.target[i] = state[i] > 0 ? qp.gap[1][i] : only(state[i] < 0, -qp.gap[0][i]);
    Vec weight = only(held, equations_.rho[i]), decay = only(state[i] == kFree, splat(1)), base{};
    if (limits.any_soft) {
      const Mask violated = abs(state[i]) == kViolated;
      const Vec share = equations_.rho[i] / (equations_.rho[i] + limits.l2[i]);
      weight += only(violated, limits.l2[i] * share);
      decay += only(violated, share);
      base = only(violated, state[i] / kViolated * limits.l1[i]);
    }
    equations_.weight[i] = weight;
    equations_.decay[i] = decay;
    equations_.base[i] = base;
    y[i] = y[i] - decay * (y[i] - base) - weight * equations_.target[i];  // its value where C z = 0
    y_step_[i] = y[i] - qp.y[i];
    held_rows = max(held_rows, weight + abs(state[i]));
  }
  any_held_ = max_of(held_rows) > 0;
  system_.gradient.copy(qp.stationarity);
  qp.matrices.add_rows_transposed(y_step_, system_.gradient);
  system_.defect.copy(qp.defect);
}

void ActiveSet::assemble_correction(const Qp& qp) {
  y_step_.assign([&](int i) { return equations_.update(i, rows_, y); });
  y.add(1, y_step_);
  system_.gradient.fill(0);
  qp.matrices.add_rows_transposed(y_step_, system_.gradient);
  system_.defect.fill(0);
}

void ActiveSet::take_step(const Qp& qp, bool correction) {
  qp.matrices.rows_times(system_.z, row_step_);
  y.assign([&](int i) { return y[i] + equations_.weight[i] * row_step_[i]; });
  if (correction) {
    z_.add(1, system_.z);
    lambda_.add(1, system_.lambda);
    rows_.add(1, row_step_);
  } else {
    std::swap(z_, system_.z);
    std::swap(lambda_, system_.lambda);
    std::swap(rows_, row_step_);
  }
}

// The largest distance of a row from where its state wants it, relative to what is allowed.
double ActiveSet::measure_error(const Qp& qp) const {
  if (!any_held_) return 0;
  const double share = std::max(qp.accuracy, kBestAccuracy) * qp.relative_size(rows_);
  Vec error{};
  for (int i = 0; i < state.blocks; ++i) {
    const Vec y_step = equations_.update(i, rows_, y);
    error = max(abs(y_step) / (equations_.rho[i] * max(qp.tolerance[i], share * qp.row_size[i])),
                error);
  }
  return max_of(error);
}

// A row is freed at the slightest wrong sign, but held only beyond the tolerance, so that rounding
// cannot make it cycle.
int ActiveSet::correct_guess(const Qp& qp) {
  const Limits& limits = qp.limits;
  Vec changed{};
  for (int i = 0; i < state.blocks; ++i) {
    const Vec old = state[i], sign = old > 0 ? splat(1) : splat(-1), mu = sign * y[i];
    const Vec below = -qp.gap[0][i] - rows_[i], above = rows_[i] - qp.gap[1][i];
    const Vec tolerance = qp.tolerance[i];
    const Vec crossed = above > tolerance ? splat(1) : only(below > tolerance, splat(-1));
    Vec entered = crossed * limits.movable[i];
    Vec kept = mu < 0 ? old * limits.equality[i] : old;
    if (limits.any_soft) {
      // Without an l1 weight, or a control to hold it, a soft row has no held state.
      const Mask soft = limits.soft[i] > 0;
      const Mask can_hold = limits.l1[i] * limits.movable[i] > 0;
      const Vec inside = old > 0 ? -above : -below;
      entered = (soft & ~can_hold) ? crossed * kViolated : entered;
      kept = (soft & (mu > limits.l1[i])) ? sign * kViolated : kept;
      const Vec returned = inside > only(can_hold, tolerance) ? only(can_hold, sign) : old;
      kept = abs(old) == kViolated ? returned : kept;
    }
    state[i] = old == kFree ? entered : kept;
    changed += only(state[i] != old, splat(1));
  }
  return int(sum_of(changed));
}

void ActiveSet::finish(const Qp& qp, QpSolution& solution) {
  std::swap(solution.z, z_);
  std::swap(solution.lambda, lambda_);
  std::swap(solution.rows, rows_);
  for (int s = 0; s < 2; ++s) {
    solution.mu[s].assign([&](int i) { return max(kSign[s] * y[i], 0); });
    solution.slack[s].assign([&](int i) {
      const Vec violation = kSign[s] * solution.rows[i] - qp.gap[s][i];
      return only(state[i] == kSign[s] * kViolated, max(violation, 0));
    });
  }
}

Task<QpStatus> ActiveSet::solve(const Qp& qp, int max_guesses, QpSolution& solution) {
  double rho_factor = 1;
  bool has_lapsed = false;
  int fewest_changes = std::numeric_limits<int>::max();
  qp.scaling.choose_rho(kControlRho, kStateRho, equations_.rho);
  for (int guess = 0; guess < max_guesses;) {
    assemble(qp);
    const bool definite = co_await system_.factorise_and_solve(equations_.weight, qp.damping);
    if (!definite)
      co_return guess == 0 && rho_factor == 1 ? QpStatus::kIndefinite : QpStatus::kUnfinished;
    take_step(qp, false);
    int wrong = correct_guess(qp);
    double error = wrong == 0 ? measure_error(qp) : kInfinity, previous = kInfinity;
    auto worth_correcting = [&](int count) {
      if (qp.ill_conditioned)
        return error > kIllConditionedError && count < kIllConditionedCorrections;
      return error > 1 && error < previous / kLeastGain && count < kMaxCorrections;
    };
    for (int k = 0; wrong == 0 && worth_correcting(k); ++k) {
      if (qp.ill_conditioned) {
        const Extrapolation extrapolation{equations_, z_, lambda_, rows_, y, y_step_, row_step_};
        co_await extrapolation.refine(system_);
      } else {
        assemble_correction(qp);
        co_await system_.solve_again();
        take_step(qp, true);
      }
      previous = std::exchange(error, measure_error(qp));
      wrong = correct_guess(qp);
    }

    if (wrong > 0) {
      ++guess;
      if (wrong >= fewest_changes && (wrong > kNearlySettled || std::exchange(has_lapsed, true)))
        break;
      fewest_changes = std::min(wrong, fewest_changes);
    } else if (error <= 1) {
      if (!all_finite(z_) || !all_finite(lambda_)) break;
      finish(qp, solution);
      co_return QpStatus::kSolved;
    } else {
      rho_factor *= kRhoGrowth;  // the held rows are nearly dependent, or contradict each other
      if (rho_factor > kMaxRhoFactor) co_return QpStatus::kInfeasible;
      qp.scaling.choose_rho(kControlRho * rho_factor, kStateRho * std::sqrt(rho_factor),
                            equations_.rho);
    }
  }
  co_return QpStatus::kUnfinished;
}

}  // namespace diffmpc
