// Primal and dual take the same step length, so the residuals of stationarity and dynamics just
// shrink with it and are never recomputed. The SQP's next iteration mends the rounding.
#include "qp/interior_point.hpp"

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
// If it is not held, its multiplier may move it by this share of the tolerance.
constexpr double kLeftoverDualDistance = 1e-4;

bool is_mixed(const Qp& qp) { return qp.tau > 0 && qp.limits.any_unsmoothed; }

}  // namespace

InteriorPoint::InteriorPoint(const Problem& problem, NewtonSystem& system, Backend& backend,
                             Arena& arena)
    : system_(system), backend_(backend), point_(problem, arena), step_(problem, arena) {
  auto allocate = [&](auto&... tables) { ((tables = row_table(problem, arena)), ...); };
  for (Pair& p : pairs_) {
    allocate(p.value_step, p.dual_step, p.inverse_value, p.inverse_dual, p.excess);
  }
  for (int s = 0; s < 2; ++s) {
    Elimination& r = eliminations_[s];
    allocate(r.inverse_distance, r.weight, r.offset, r.slack_slope, r.slack_offset);
    allocate(present_[s], pairs_[s].value, pairs_[2 + s].dual);
    pairs_[s].dual = point_.mu[s];
    pairs_[2 + s].value = point_.slack[s];
  }
  allocate(y_equality_, y_equality_step_, target_, zero_, equality_rho_, dual_regularisation_,
           y_step_, weights_, row_step_);
  stationarity_ = Table(arena, problem.dims.nz(), problem.dims.stride);
  defect_ = Table(arena, problem.dims.nx, problem.dims.stride);
}

// The mean square of a stage's scaled residuals: roughly what it costs to remove them.
double InteriorPoint::initial_barrier(const Qp& qp) {
  const Dimensions& dims = qp.matrices.problem.dims;
  auto squares = [&](const double* row) {
    return sum_stages(dims.stages, [=](int k) { return load(row + k) * load(row + k); });
  };
  double cost_scale = 0;
  for (int j = 0; j < dims.nz(); ++j) {
    const double curvature = qp.scaling.curvature[j];
    cost_scale += squares(qp.stationarity.row(j)) / curvature;
    if (j >= dims.nu) cost_scale += squares(qp.defect.row(j - dims.nu)) * curvature;
  }
  Vec of_rows{};
  for (int s = 0; s < 2; ++s) {
    for (int i = 0; i < qp.y.blocks; ++i) {
      const Vec distance = qp.gap[s][i] + qp.slack[s][i], violation = min(distance, 0);
      const Vec mu = qp.mu[s][i], schur = qp.scaling.schur[i];
      const Vec excess = max(mu * distance - qp.tau, 0);
      if (qp.limits.any_soft) {
        const Vec slack = qp.slack[s][i], nu = qp.limits.l1[i] + qp.limits.l2[i] * slack - mu;
        const Vec overload = qp.limits.soft[i] * min(nu, 0);
        of_rows += max(slack * nu - qp.tau, 0) + overload * overload * schur;
      }
      of_rows += violation * violation / schur + min(excess, mu * mu * schur);
    }
  }
  return std::max(
      {qp.tau, (cost_scale + sum_of(of_rows)) / (2 * dims.stages), qp.least_cost_scale});
}

void InteriorPoint::place_on_path(const Qp& qp, double barrier) {
  const Limits& limits = qp.limits;
  // The point of the hyperbola value * dual = barrier with the same value - schur * dual.
  auto nearest = [=](Vec value, Vec dual, Vec schur) {
    const Vec half = (max(value, 0) - schur * max(dual, 0)) / 2;
    const Vec far = abs(half) + sqrt(half * half + barrier * schur);
    return half >= 0 ? far : barrier * schur / far;
  };
  for (int i = 0; i < qp.y.blocks; ++i) {
    const Vec schur = qp.scaling.schur[i];
    for (int s = 0; s < 2; ++s) {
      const Mask present = present_[s][i] > 0, soft = present & (limits.soft[i] > 0);
      Vec slack{};
      if (limits.any_soft) {
        const Vec nu = limits.l1[i] + limits.l2[i] * qp.slack[s][i] - qp.mu[s][i];
        slack = only(soft, nearest(qp.slack[s][i], nu, 1 / (1 / schur + limits.l2[i])));
        pairs_[2 + s].value[i] = soft ? slack : splat(1);
        pairs_[2 + s].dual[i] = only(soft, barrier / slack);
      }
      const Vec distance = nearest(qp.gap[s][i] + slack, qp.mu[s][i], schur);
      pairs_[s].value[i] = present ? distance : splat(1);
      pairs_[s].dual[i] = only(present, barrier / distance);
    }
    y_equality_[i] = limits.equality[i] * qp.y[i];
  }
  for (Table table : {point_.z, point_.lambda, point_.rows}) table.fill(0);
}

void InteriorPoint::start(const Qp& qp, double barrier_factor) {
  const Limits& limits = qp.limits;
  pair_count_ = limits.any_soft ? 4 : 2;
  qp.scaling.choose_rho(kControlRho, kStateRho, equality_rho_);
  Vec members{};
  for (int i = 0; i < qp.y.blocks; ++i) {
    dual_regularisation_[i] =
        limits.may_conflict * (1 - limits.soft[i]) / (kWeightCap * equality_rho_[i]);
    equality_rho_[i] *= limits.equality[i] * limits.movable[i];
    // Without smoothing, a hard row that nothing moves has no part in the QP.
    const Vec matters = qp.tau > 0 ? splat(1) : max(limits.movable[i], limits.soft[i]);
    for (int s = 0; s < 2; ++s) {
      present_[s][i] = only(qp.gap[s][i] < kInfinity, matters * (1 - limits.equality[i]));
      members += present_[s][i] * (1 + limits.soft[i]);
    }
  }
  any_equality_ = !is_zero(equality_rho_);
  members_ = std::max(sum_of(members), 1.0);

  const double barrier = barrier_factor * initial_barrier(qp);
  statistics_ = {barrier, barrier, 1, 1, kInfinity, kInfinity, kInfinity, 0};
  rho_increases_ = 0;
  place_on_path(qp, barrier);
  InteriorIterate iterate{point_,
                          {pairs_[0].value, pairs_[1].value},
                          {pairs_[2].dual, pairs_[3].dual},
                          present_,
                          y_equality_,
                          equality_rho_};
  const bool moved = backend_.run_interior_point(qp, barrier, iterate);

  y_step_.assign(
      [&](int i) { return pairs_[1].dual[i] - pairs_[0].dual[i] + y_equality_[i] - qp.y[i]; });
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
  auto excess = [=, &qp, mixed = is_mixed(qp)](const Pair& pair, int i) {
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
    if (any_equality_) {
      total_weight = equality_rho_[i];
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
  if (any_equality_) y_equality_.add(step_length, y_equality_step_);
  point_.z.add(step_length, system_.z);
  point_.lambda.add(step_length, system_.lambda);
  point_.rows.add(step_length, row_step_);
  statistics_.infeasibility *= 1 - step_length;
  statistics_.step_length = step_length;
}

// How far the rows of a block lie beyond their linearised bounds.
DIFFMPC_INLINE Vec InteriorPoint::violation(const Qp& qp, int i) const {
  Vec excess{};
  for (int s = 0; s < 2; ++s) {
    const Vec slack = qp.limits.any_soft ? qp.limits.soft[i] * pairs_[2 + s].value[i] : Vec{};
    const Vec counts = any_equality_ ? present_[s][i] + equality_rho_[i] : present_[s][i];
    excess = max(only(counts > 0, kSign[s] * point_.rows[i] - qp.gap[s][i] - slack), excess);
  }
  return excess;
}

void InteriorPoint::measure(const Qp& qp) {
  bool is_violated = any_equality_;
  for (int i = 0; i < y_step_.blocks && !is_violated; ++i) is_violated = any(violation(qp, i) > 0);
  const bool needs_size = qp.accuracy > 0 && (is_violated || qp.tau > 0);
  statistics_.step_size = needs_size ? qp.relative_size(point_.rows) : 0;
  const double share = qp.accuracy * statistics_.step_size;
  Vec worst{}, of_equalities{}, cost_scale{}, off_centre{};
  for (int i = 0; is_violated && i < y_step_.blocks; ++i) {
    if (any_equality_) {
      const Vec miss = only(equality_rho_[i] > 0, abs(point_.rows[i] - qp.gap[1][i]));
      of_equalities = max(miss / qp.tolerance[i], of_equalities);
    }
    worst = max(violation(qp, i) / max(qp.tolerance[i], share * qp.row_size[i]), worst);
    const Vec y = pairs_[1].dual[i] + pairs_[0].dual[i] + abs(y_equality_[i]);
    cost_scale = max(y * y * qp.scaling.schur[i] * (1 - qp.limits.soft[i]), cost_scale);
  }
  for (int k = 0; qp.tau > 0 && k < pair_count_; ++k) {
    const Pair& pair = pairs_[k];
    for (int i = 0; i < y_step_.blocks; ++i) {
      const Vec product = pair.value[i] * pair.dual[i];
      Vec miss = abs(product - qp.tau);
      if (is_mixed(qp)) {
        const Vec dual_distance = pair.dual[i] * qp.scaling.schur[i];
        const Mask undecided =
            min(pair.value[i], dual_distance / kLeftoverDualDistance) > qp.tolerance[i];
        miss = qp.limits.unsmoothed[i] > 0 ? only(undecided, splat(qp.tau)) : miss;
      }
      off_centre = max(only(product > 0, miss), off_centre);
    }
  }
  statistics_.centrality = qp.tau > 0 ? max_of(off_centre) / qp.tau : kInfinity;
  statistics_.row_error = max_of(worst);
  statistics_.equality_error = max_of(of_equalities);
  statistics_.squared_dual_norm = max_of(cost_scale);
}

// Changes the step that the system holds, so that it meets nearly dependent equalities too.
Task<bool> InteriorPoint::meet_equalities(const Qp& qp) {
  target_.assign([&](int i) { return only(equality_rho_[i] > 0, qp.gap[1][i] - point_.rows[i]); });
  weights_.assign([&](int i) { return equality_rho_[i] > 0 ? equality_rho_[i] : splat(1); });
  step_.z.copy(system_.z);
  step_.lambda.copy(system_.lambda);
  step_.rows.copy(row_step_);
  const AugmentedRows equations{
      .rho = weights_, .weight = equality_rho_, .decay = zero_, .target = target_, .base = zero_};
  const Extrapolation extrapolation{equations,        step_.z, step_.lambda, step_.rows,
                                    y_equality_step_, y_step_, row_step_};
  co_await extrapolation.refine(system_);
  system_.z.copy(step_.z);
  system_.lambda.copy(step_.lambda);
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
  if (is_mixed(qp)) {
    const double before = unsmoothed_barrier_after(qp, 0);
    const double fall =
        before > 0 ? std::min(1.0, unsmoothed_barrier_after(qp, predicted) / before) : 0;
    targets.unsmoothed = before * fall * fall * fall;
  }
  (this->*corrector)(qp, targets, std::clamp(kTrustInPredictor * predicted, kLeastCorrection, 1.0));
  co_await system_.solve_again();
  double longest = (this->*recover)(qp);
  for (int i = 0; any_equality_ && i < row_step_.blocks; ++i) {
    const Vec total_weight = equality_rho_[i], miss = point_.rows[i] + row_step_[i] - qp.gap[1][i];
    y_equality_step_[i] = only(total_weight > 0, total_weight * miss);
  }
  if (qp.ill_conditioned && any_equality_) {
    co_await meet_equalities(qp);
    longest = (this->*recover)(qp);
  }

  const double margin =
      longest < kShortWay ? kWideMargin : std::clamp(ratio, kLeastMargin, kMostMargin);
  advance(std::min(1.0, (1 - margin) * longest));
  const double before = statistics_.equality_error;
  measure(qp);

  const double length = statistics_.step_length;
  const bool lagging =
      statistics_.equality_error > std::max(kNegligibleLag, (1 - length / 2) * before);
  if (lagging && statistics_.row_error > 1 && length > kTellingStep &&
      rho_increases_++ < kMaxRhoIncreases) {
    equality_rho_.add(kRhoGrowth, equality_rho_);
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
        side_state[s] = (pressed & violated & (limits.soft[i] > 0)) ? splat(2) : side_state[s];
      }
    }
    y[i] = pairs_[1].dual[i] - pairs_[0].dual[i] + y_equality_[i];
    state[i] = limits.equality[i] > 0 ? limits.movable[i]
               : y[i] > 0             ? side_state[1]
                                      : -side_state[0];
  }
}

void InteriorPoint::finish(const Qp& qp, QpSolution& solution) {
  std::swap(solution.z, point_.z);
  std::swap(solution.lambda, point_.lambda);
  std::swap(solution.rows, point_.rows);
  for (int s = 0; s < 2; ++s) {
    solution.mu[s].assign(
        [&](int i) { return pairs_[s].dual[i] + max(kSign[s] * y_equality_[i], 0); });
    solution.slack[s].assign([&](int i) {
      return only(qp.limits.soft[i] * present_[s][i] > 0, pairs_[2 + s].value[i]);
    });
  }
}

}  // namespace diffmpc
