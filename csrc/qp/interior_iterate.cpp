#include "qp/interior_iterate.hpp"

namespace diffmpc {
namespace {

// An unsmoothed row that is not held is settled if  mu * schur <= kLeftover * its tolerance.
constexpr double kLeftover = 1e-4;

}  // namespace

// The mean square of a stage's scaled residuals: roughly what it costs to remove them.
double initial_barrier(const Qp& qp) {
  const Dimensions& dims = qp.matrices.problem.dims;
  auto squares = [&](const double* row) {
    return sum_stages(dims.stages, [=](int k) { return load(row + k) * load(row + k); });
  };
  double total = 0;
  for (int j = 0; j < dims.nz(); ++j) {
    const double curvature = qp.scaling.curvature[j];
    total += squares(qp.stationarity.row(j)) / curvature;
    if (j >= dims.nu) total += squares(qp.defect.row(j - dims.nu)) * curvature;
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
  return std::max({qp.tau, (total + sum_of(of_rows)) / (2 * dims.stages), qp.least_cost_scale});
}

InteriorIterate::InteriorIterate(const Problem& problem, Arena& arena)
    : QpSolution(problem, arena),
      distance(row_sides(problem, arena)),
      slack_dual(row_sides(problem, arena)),
      present(row_sides(problem, arena)),
      y_equality(row_table(problem, arena)),
      equality_rho(row_table(problem, arena)) {}

void InteriorIterate::place_on_path(const Qp& qp, double barrier) {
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
      const Mask is_present = present[s][i] > 0, soft = is_present & (limits.soft[i] > 0);
      Vec own_slack{};
      if (limits.any_soft) {
        const Vec nu = limits.l1[i] + limits.l2[i] * qp.slack[s][i] - qp.mu[s][i];
        own_slack = only(soft, nearest(qp.slack[s][i], nu, 1 / (1 / schur + limits.l2[i])));
        slack[s][i] = soft ? own_slack : splat(1);
        slack_dual[s][i] = only(soft, barrier / own_slack);
      }
      const Vec own_distance = nearest(qp.gap[s][i] + own_slack, qp.mu[s][i], schur);
      distance[s][i] = is_present ? own_distance : splat(1);
      mu[s][i] = only(is_present, barrier / own_distance);
    }
    y_equality[i] = limits.equality[i] * qp.y[i];
  }
  for (Table table : {z, lambda, rows}) table.fill(0);
}

// How far the rows of a block lie beyond their linearised bounds.
DIFFMPC_INLINE Vec InteriorIterate::violation(const Qp& qp, int i) const {
  Vec excess{};
  for (int s = 0; s < 2; ++s) {
    const Vec allowed = qp.limits.any_soft ? qp.limits.soft[i] * slack[s][i] : Vec{};
    const Vec counts = any_equality ? present[s][i] + equality_rho[i] : present[s][i];
    excess = max(only(counts > 0, kSign[s] * rows[i] - qp.gap[s][i] - allowed), excess);
  }
  return excess;
}

InteriorIterate::Errors InteriorIterate::measure(const Qp& qp) const {
  bool is_violated = any_equality;
  for (int i = 0; i < rows.blocks && !is_violated; ++i) is_violated = any(violation(qp, i) > 0);
  const bool needs_size = qp.accuracy > 0 && (is_violated || qp.tau > 0);
  const double step_size = needs_size ? qp.relative_size(rows) : 0;
  const double share = qp.accuracy * step_size;
  Vec worst{}, of_equalities{}, squared_duals{};
  for (int i = 0; is_violated && i < rows.blocks; ++i) {
    if (any_equality) {
      const Vec miss = only(equality_rho[i] > 0, abs(rows[i] - qp.gap[1][i]));
      of_equalities = max(miss / qp.tolerance[i], of_equalities);
    }
    worst = max(violation(qp, i) / max(qp.tolerance[i], share * qp.row_size[i]), worst);
    const Vec y = mu[1][i] + mu[0][i] + abs(y_equality[i]);
    squared_duals = max(y * y * qp.scaling.schur[i] * (1 - qp.limits.soft[i]), squared_duals);
  }
  return {.centrality = qp.tau > 0 ? largest_miss_of_tau(qp) / qp.tau : kInfinity,
          .row_error = max_of(worst),
          .equality_error = max_of(of_equalities),
          .squared_dual_norm = max_of(squared_duals),
          .step_size = step_size};
}

double InteriorIterate::largest_miss_of_tau(const Qp& qp) const {
  Vec largest{};
  auto take = [&](Table value, Table dual) {
    for (int i = 0; i < value.blocks; ++i) {
      const Vec product = value[i] * dual[i];
      Vec miss = abs(product - qp.tau);
      if (qp.is_partly_smoothed()) {
        const Vec dual_distance = dual[i] * qp.scaling.schur[i];
        const Mask undecided = min(value[i], dual_distance / kLeftover) > qp.tolerance[i];
        miss = qp.limits.unsmoothed[i] > 0 ? only(undecided, splat(qp.tau)) : miss;
      }
      largest = max(only(product > 0, miss), largest);
    }
  };
  for (int s = 0; s < 2; ++s) {
    take(distance[s], mu[s]);
    if (qp.limits.any_soft) take(slack[s], slack_dual[s]);
  }
  return max_of(largest);
}

void InteriorIterate::hand_over(const Qp& qp, QpSolution& solution) {
  std::swap(solution.z, z);
  std::swap(solution.lambda, lambda);
  std::swap(solution.rows, rows);
  for (int s = 0; s < 2; ++s) {
    solution.mu[s].assign([&](int i) { return mu[s][i] + max(kSign[s] * y_equality[i], 0); });
    solution.slack[s].assign(
        [&](int i) { return only(qp.limits.soft[i] * present[s][i] > 0, slack[s][i]); });
  }
}

}  // namespace diffmpc
