// Primal and dual take the same step length, so the residuals of stationarity and dynamics just
// shrink with it and are never recomputed. The SQP's next iteration mends the rounding.
#include "qp/interior_point.hpp"

#include "qp/active_set.hpp"
#include "qp/augmented_rows.hpp"

namespace diffmpc {
namespace {

// Equalities are augmented rows, as in the active-set method.
constexpr double kControlRho = 1e8, kStateRho = 1e10;
// Where hard sides may conflict, their weights are capped at this multiple of that, to keep the
// pivots above rounding.
constexpr double kWeightCap = 1e3;
// Equalities lag if a step of some length a > kTellingStep leaves more than 1 - a / 2 of their
// error, and more than kNegligibleLag of their tolerance. Then rho gains kRhoGrowth times itself.
constexpr double kTellingStep = 0.1, kNegligibleLag = 1e-3, kRhoGrowth = 30;
constexpr int kMaxRhoIncreases = 3;
// A short predictor's products say little about a full step's. So the corrector makes up for the
// share  clamp(kTrustInPredictor * its length, kLeastCorrection, 1)  of them.
constexpr double kTrustInPredictor = 5, kLeastCorrection = 1e-3;
// The fraction-to-the-boundary rule: a step goes 1 - margin of the way. The margin follows the
// predicted fall of the barrier value within these limits, and is wide if the way is short.
constexpr double kLeastMargin = 1e-4, kMostMargin = 1e-2, kShortWay = 0.5, kWideMargin = 0.05;
// An unsmoothed row among smoothed ones cannot be left to the active-set method. It is brought to
// this share of its tolerance, and no closer, as its weight would swamp the pivots.
constexpr double kLeastDistance = 1e-2;

}  // namespace

InteriorPoint::InteriorPoint(const Problem& problem, NewtonSystem& system, Backend& backend,
                             Arena& arena)
    : system_(system), backend_(backend), point_(problem, arena) {
  auto allocate = [&](auto&... tables) { ((tables = row_table(problem, arena)), ...); };
  for (Pair& p : pairs_) {
    allocate(p.value_step, p.dual_step, p.inverse_value, p.inverse_dual, p.excess);
  }
  for (int s = 0; s < 2; ++s) {
    Elimination& r = eliminations_[s];
    allocate(r.inverse_distance, r.weight, r.offset, r.slack_slope, r.slack_offset);
    pairs_[s].value = point_.distance[s];
    pairs_[2 + s].dual = point_.slack_dual[s];
    pairs_[s].dual = point_.mu[s];
    pairs_[2 + s].value = point_.slack[s];
  }
  allocate(dual_regularisation_, y_step_, weights_, row_step_, y_equality_step_, refined_rows_,
           target_, zero_);
  const Dimensions& dims = problem.dims;
  for (Table* table : {&stationarity_, &z_step_}) *table = Table(arena, dims.nz(), dims.stride);
  for (Table* table : {&defect_, &lambda_step_}) *table = Table(arena, dims.nx, dims.stride);
}

void InteriorPoint::start(const Qp& qp, double barrier_factor) {
  const Limits& limits = qp.limits;
  pair_count_ = limits.any_soft ? 4 : 2;
  qp.scaling.choose_rho(kControlRho, kStateRho, point_.equality_rho);
  Vec members{};
  for (int i = 0; i < qp.y.blocks; ++i) {
    dual_regularisation_[i] =
        limits.may_conflict * (1 - limits.soft[i]) / (kWeightCap * point_.equality_rho[i]);
    point_.equality_rho[i] *= limits.equality[i] * limits.movable[i];
    // Without smoothing, a hard row that nothing moves has no part in the QP.
    const Vec matters = qp.tau > 0 ? splat(1) : max(limits.movable[i], limits.soft[i]);
    for (int s = 0; s < 2; ++s) {
      point_.present[s][i] = only(qp.gap[s][i] < kInfinity, matters * (1 - limits.equality[i]));
      members += point_.present[s][i] * (1 + limits.soft[i]);
    }
  }
  point_.any_equality = !is_zero(point_.equality_rho);
  members_ = std::max(sum_of(members), 1.0);

  const double barrier = barrier_factor * initial_barrier(qp);
  statistics_ = {
      .first_barrier = barrier, .barrier = barrier, .infeasibility = 1, .step_length = 1};
  rho_increases_ = 0;
  point_.place_on_path(qp, barrier);
  const bool moved = backend_.run_interior_point(qp, barrier, point_);

  y_step_.assign([&](int i) {
    return pairs_[1].dual[i] - pairs_[0].dual[i] + point_.y_equality[i] - qp.y[i];
  });
  stationarity_.copy(qp.stationarity);
  qp.matrices.add_rows_transposed(y_step_, stationarity_);
  defect_.copy(qp.defect);
  if (moved) adopt_point(qp);
}

// The back end's point is nearly optimal. What it left of the residuals is measured, not assumed.
void InteriorPoint::adopt_point(const Qp& qp) {
  const Dimensions& dims = qp.matrices.problem.dims;
  qp.matrices.add_hessian(point_.z, stationarity_);
  qp.matrices.add_dynamics_transposed(point_.lambda, stationarity_);
  qp.matrices.add_dynamics(point_.z, defect_);
  for (int j = 0; qp.scaling.adds_curvature(qp.damping) && j < dims.nz(); ++j) {
    for (int k = 0; k < dims.stages; ++k) {
      stationarity_.at(j, k) += qp.scaling.added_curvature(j, qp.damping) * point_.z.at(j, k);
    }
  }
  statistics_.infeasibility = Backend::kReduction;
  statistics_.barrier = barrier_after(0);
  for (Table table : {stationarity_, defect_}) {
    table.assign([=](int i) { return table[i] / Backend::kReduction; });
  }
}

// Division is slow, so a pair's inverses come from one.
DIFFMPC_INLINE void InteriorPoint::invert_pair(int k, int i) const {
  const Pair& pair = pairs_[k];
  const Vec value = pair.value[i], dual = pair.dual[i];
  const Vec relaxed = k < 2 ? value + dual_regularisation_[i] * dual : splat(1);
  const Vec inverse = only(dual > 0, 1 / (value * dual * relaxed));
  pair.inverse_value[i] = inverse * relaxed * dual;
  pair.inverse_dual[i] = inverse * relaxed * value;
  if (k < 2) eliminations_[k].inverse_distance[i] = inverse * value * dual;
}

// `second_order` is the share of the predictor's products that the corrector makes up for.
template <bool kSoft, bool kCorrector>
void InteriorPoint::assemble(const Qp& qp, Targets targets, double second_order) {
  const Limits& limits = qp.limits;
  const double left = statistics_.infeasibility;
  auto excess = [=, &qp, mixed = qp.is_partly_smoothed()](const Pair& pair, int i) {
    Vec target = splat(targets.smoothed);
    if (mixed) {
      const Vec least = kLeastDistance * qp.tolerance[i] * pair.dual[i];
      target = qp.limits.unsmoothed[i] > 0 ? max(least, targets.unsmoothed) : target;
    }
    target -= pair.value[i] * pair.dual[i];
    if (kCorrector) target -= second_order * (pair.value_step[i] * pair.dual_step[i]);
    return pair.excess[i] = target;
  };
  for (int i = 0; i < y_step_.blocks; ++i) {
    const Vec row = point_.rows[i];
    Vec total_weight{}, y_step{};
    if (point_.any_equality) {
      total_weight = point_.equality_rho[i];
      y_step = only(total_weight > 0, total_weight * (row - qp.gap[1][i]));
    }
#pragma GCC unroll 2
    for (int s = 0; s < 2; ++s) {
      const Pair &side = pairs_[s], &slack = pairs_[2 + s];
      const Elimination& elimination = eliminations_[s];
      if (!kCorrector) invert_pair(s, i);
      if (!kCorrector && kSoft) invert_pair(2 + s, i);
      const Vec mu = side.dual[i];
      Vec residual = qp.gap[s][i] - kSign[s] * row - side.value[i];
      if (kSoft) residual += limits.soft[i] * slack.value[i];
      Vec offset =
          (excess(side, i) - mu * only(mu > 0, residual)) * elimination.inverse_distance[i];
      Vec weight = mu * elimination.inverse_distance[i];
      if (kSoft) {
        // Eliminates the slack.
        const Mask soft = slack.dual[i] > 0;
        const Vec other = limits.l2[i] + slack.dual[i] * slack.inverse_value[i];
        const Vec slack_residual = excess(slack, i) * slack.inverse_value[i] + mu + slack.dual[i] -
                                   limits.l1[i] - limits.l2[i] * slack.value[i];
        const Vec inverse_pivot = only(soft, 1 / (weight + other));
        elimination.slack_slope[i] = weight * inverse_pivot;
        elimination.slack_offset[i] = (offset + slack_residual) * inverse_pivot;
        offset = soft ? (offset * other - weight * slack_residual) * inverse_pivot : offset;
        weight = soft ? weight * other * inverse_pivot : weight;
      }
      elimination.offset[i] = offset;
      if (!kCorrector) elimination.weight[i] = weight;
      total_weight += weight;
      y_step += kSign[s] * offset;
    }
    if (!kCorrector) weights_[i] = total_weight;
    y_step_[i] = y_step;
  }
  const Table stationarity = stationarity_, defect = defect_;
  system_.gradient.assign([=](int i) { return left * stationarity[i]; });
  qp.matrices.add_rows_transposed(y_step_, system_.gradient);
  if (!kCorrector) system_.defect.assign([=](int i) { return left * defect[i]; });
}

// Returns the longest step that keeps every pair from going negative.
template <bool kSoft>
double InteriorPoint::recover(const Qp& qp) {
  qp.matrices.rows_times(system_.z, row_step_);
  Vec fastest{};
  for (int s = 0; s < 2; ++s) {
    const Pair side = pairs_[s], slack = pairs_[2 + s];
    const Elimination elimination = eliminations_[s];
    auto watch = [&](const Pair& pair, int i, Vec value_step, Vec dual_step) {
      pair.value_step[i] = value_step;
      pair.dual_step[i] = dual_step;
      const Vec rate = max(-value_step * pair.inverse_value[i], -dual_step * pair.inverse_dual[i]);
      fastest = max(rate, fastest);
    };
    for (int i = 0; i < row_step_.blocks; ++i) {
      const Vec move = kSign[s] * row_step_[i];
      const Vec mu_step = elimination.offset[i] + elimination.weight[i] * move;
      watch(side, i, (side.excess[i] - side.value[i] * mu_step) * side.inverse_dual[i], mu_step);
      if (kSoft) {
        const Vec step = elimination.slack_offset[i] + elimination.slack_slope[i] * move;
        watch(slack, i, step, (slack.excess[i] - slack.dual[i] * step) * slack.inverse_value[i]);
      }
    }
  }
  return 1 / max_of(fastest);
}

double InteriorPoint::barrier_after(double step_length) const {
  Vec total{};
  for (int k = 0; k < pair_count_; ++k) {
    const Pair pair = pairs_[k];
    for (int i = 0; i < pair.value.blocks; ++i) {
      total += step_length == 0 ? pair.value[i] * pair.dual[i]
                                : (pair.value[i] + step_length * pair.value_step[i]) *
                                      (pair.dual[i] + step_length * pair.dual_step[i]);
    }
  }
  return sum_of(total) / members_;
}

// The mean product of the unsmoothed pairs. Those at their least distance must not keep it up.
double InteriorPoint::unsmoothed_barrier_after(const Qp& qp, double step_length) const {
  Vec total{}, count{};
  for (int k = 0; k < pair_count_; ++k) {
    const Pair pair = pairs_[k];
    for (int i = 0; i < pair.value.blocks; ++i) {
      const Mask counts = qp.limits.unsmoothed[i] * pair.dual[i] > 0;
      const Vec beyond_floor =
          pair.value[i] + step_length * pair.value_step[i] - 2 * kLeastDistance * qp.tolerance[i];
      total +=
          only(counts, max(beyond_floor, 0) * (pair.dual[i] + step_length * pair.dual_step[i]));
      count += only(counts, splat(1));
    }
  }
  return sum_of(total) / std::max(sum_of(count), 1.0);
}

void InteriorPoint::advance(double step_length) {
  Vec products{};
  for (int k = 0; k < pair_count_; ++k) {
    const Pair pair = pairs_[k];
    for (int i = 0; i < pair.value.blocks; ++i) {
      const Vec value = pair.value[i] += step_length * pair.value_step[i];
      products += value * (pair.dual[i] += step_length * pair.dual_step[i]);
    }
  }
  statistics_.barrier = sum_of(products) / members_;
  if (point_.any_equality) point_.y_equality.add(step_length, y_equality_step_);
  point_.z.add(step_length, system_.z);
  point_.lambda.add(step_length, system_.lambda);
  point_.rows.add(step_length, row_step_);
  statistics_.infeasibility *= 1 - step_length;
  statistics_.step_length = step_length;
}

// Changes the step that the system holds, so that it meets nearly dependent equalities too.
Task<bool> InteriorPoint::meet_equalities(const Qp& qp) {
  target_.assign(
      [&](int i) { return only(point_.equality_rho[i] > 0, qp.gap[1][i] - point_.rows[i]); });
  weights_.assign(
      [&](int i) { return point_.equality_rho[i] > 0 ? point_.equality_rho[i] : splat(1); });
  z_step_.copy(system_.z);
  lambda_step_.copy(system_.lambda);
  refined_rows_.copy(row_step_);
  const AugmentedRows equations{.rho = weights_,
                                .weight = point_.equality_rho,
                                .decay = zero_,
                                .target = target_,
                                .base = zero_};
  const Extrapolation extrapolation{equations,        z_step_, lambda_step_, refined_rows_,
                                    y_equality_step_, y_step_, row_step_};
  co_await extrapolation.refine(system_);
  system_.z.copy(z_step_);
  system_.lambda.copy(lambda_step_);
  co_return true;
}

Task<bool> InteriorPoint::iterate(const Qp& qp) {
  const bool soft = qp.limits.any_soft;
  const auto predictor =
      soft ? &InteriorPoint::assemble<true, false> : &InteriorPoint::assemble<false, false>;
  const auto corrector =
      soft ? &InteriorPoint::assemble<true, true> : &InteriorPoint::assemble<false, true>;
  const auto recover = soft ? &InteriorPoint::recover<true> : &InteriorPoint::recover<false>;

  (this->*predictor)(qp, {qp.tau, 0}, 0);
  const bool definite = co_await system_.factorise_and_solve(weights_, qp.damping, false);
  if (!definite) co_return false;
  const double predicted = std::min(1.0, (this->*recover)(qp));

  const double barrier = statistics_.barrier;
  const double ratio = barrier > 0 ? std::min(1.0, barrier_after(predicted) / barrier) : 0;
  Targets targets{std::max(qp.tau, barrier * ratio * ratio * ratio), 0};
  if (qp.is_partly_smoothed()) {
    const double before = unsmoothed_barrier_after(qp, 0);
    const double fall =
        before > 0 ? std::min(1.0, unsmoothed_barrier_after(qp, predicted) / before) : 0;
    targets.unsmoothed = before * fall * fall * fall;
  }
  (this->*corrector)(qp, targets, std::clamp(kTrustInPredictor * predicted, kLeastCorrection, 1.0));
  co_await system_.solve_again();
  double longest = (this->*recover)(qp);
  for (int i = 0; point_.any_equality && i < row_step_.blocks; ++i) {
    const Vec total_weight = point_.equality_rho[i],
              miss = point_.rows[i] + row_step_[i] - qp.gap[1][i];
    y_equality_step_[i] = only(total_weight > 0, total_weight * miss);
  }
  if (qp.ill_conditioned && point_.any_equality) {
    co_await meet_equalities(qp);
    longest = (this->*recover)(qp);
  }

  const double margin =
      longest < kShortWay ? kWideMargin : std::clamp(ratio, kLeastMargin, kMostMargin);
  advance(std::min(1.0, (1 - margin) * longest));
  const double before = statistics_.errors.equality_error;
  statistics_.errors = point_.measure(qp);

  const double length = statistics_.step_length;
  const bool lagging =
      statistics_.errors.equality_error > std::max(kNegligibleLag, (1 - length / 2) * before);
  if (lagging && statistics_.errors.row_error > 1 && length > kTellingStep &&
      rho_increases_++ < kMaxRhoIncreases) {
    point_.equality_rho.add(kRhoGrowth, point_.equality_rho);
  }
  co_return true;
}

// Of each pair, the member that the last step shrank faster is the one that goes to zero.
void InteriorPoint::predict_active_set(const Qp& qp, Table state, Table y) const {
  const Limits& limits = qp.limits;
  for (int i = 0; i < state.blocks; ++i) {
    auto value_trend = [=](const Pair& pair) {
      return pair.value[i] * pair.inverse_value[i] - pair.dual[i] * pair.inverse_dual[i];
    };
    Vec side_state[2];
    for (int s = 0; s < 2; ++s) {
      const Mask pressed = value_trend(pairs_[s]) < 0;
      side_state[s] = only(pressed, limits.movable[i]);
      if (limits.any_soft) {
        const Mask violated =
            (value_trend(pairs_[2 + s]) > 0) | (limits.l1[i] * limits.movable[i] == 0);
        side_state[s] = (pressed & violated & (limits.soft[i] > 0)) ? splat(ActiveSet::kViolated)
                                                                    : side_state[s];
      }
    }
    y[i] = pairs_[1].dual[i] - pairs_[0].dual[i] + point_.y_equality[i];
    state[i] = limits.equality[i] > 0 ? limits.movable[i]
               : y[i] > 0             ? side_state[1]
                                      : -side_state[0];
  }
}

}  // namespace diffmpc
