#include "nlp/response.hpp"

namespace diffmpc {

Outputs Outputs::take(const Problem& problem, Arena& arena) {
  const Dimensions& dims = problem.dims;
  return {Table(arena, dims.nz(), dims.stride), Table(arena, dims.nx, dims.stride),
          row_table(problem, arena), row_table(problem, arena), Table(arena, 1, 1)};
}

Residuals::Residuals(const Problem& problem, Arena& arena)
    : Residuals(problem, Table(arena, problem.dims.nz(), problem.dims.stride),
                Table(arena, problem.dims.nx, problem.dims.stride), row_table(problem, arena),
                arena) {}

Residuals::Residuals(const Problem& problem, Table stationarity, Table defect, Table rows,
                     Arena& arena)
    : stationarity(stationarity),
      defect(defect),
      rows(rows),
      l1(row_table(problem, arena)),
      l2(row_table(problem, arena)),
      cost(arena, 1, problem.dims.stride),
      bound(row_sides(problem, arena)) {}

void Residuals::clear() const {
  for (Table table : {stationarity, defect, rows, l1, l2, cost, bound[0], bound[1]}) table.fill(0);
}

void Residuals::copy(const Residuals& other) const {
  for (auto member : {&Residuals::stationarity, &Residuals::defect, &Residuals::rows,
                      &Residuals::l1, &Residuals::l2, &Residuals::cost}) {
    (this->*member).copy(other.*member);
  }
  for (int s = 0; s < 2; ++s) bound[s].copy(other.bound[s]);
}

void Residuals::bind(Evaluator& evaluator) const {
  evaluator.bind(kCost, cost);
  evaluator.bind(kStationarity, stationarity);
  evaluator.bind(kDefect, defect.data + 1);
  evaluator.bind(kRows, rows);
  evaluator.bind(kLower, bound[0]);
  evaluator.bind(kUpper, bound[1]);
  evaluator.bind(kL1, l1);
  evaluator.bind(kL2, l2);
}

Response::Response(Nlp& nlp, const Options& options, Arena& arena)
    : nlp_(nlp),
      options_(options),
      tolerances_(nlp.problem, options.tolerance, arena),
      complementarity_(nlp, arena),
      kkt_(nlp, complementarity_, arena),
      iterate(nlp.problem, arena),
      change(nlp.problem, kkt_.gradient, kkt_.defect, row_table(nlp.problem, arena), arena),
      slack_gradient(row_sides(nlp.problem, arena)),
      weights(nlp.problem, kkt_.z, kkt_.lambda, kkt_.y, arena) {}

bool Response::begin() {
  linearised_.reset();
  if (nlp_.begin()) return false;
  nlp_.restore(iterate);
  return true;
}

bool Response::linearise() {
  if (!linearised_) {
    linearised_ = nlp_.linearise(iterate, true);
    tolerances_.set(nlp_, iterate, findings.cost_scale);
    complementarity_.set(iterate, nlp_.smoothing(), tolerances_, Complementarity::Held::kPressed);
    kkt_.reset(findings.tie ? KktSolver::kTieBreak : 0);
  }
  return *linearised_;
}

void Response::set_change(Sweep sweep) {
  change.clear();
  change.bind(nlp_.evaluator);
  nlp_.evaluator.run(sweep);
  for (int s = 0; s < 2; ++s) {
    const Table bound = change.bound[s], gap = iterate.gap[s], slack = iterate.slack[s];
    bound.assign([&](int i) { return only(gap[i] < kInfinity, bound[i]); });
    if (!nlp_.limits.any_soft) continue;
    slack_gradient[s].assign([&](int i) { return change.l1[i] + slack[i] * change.l2[i]; });
  }
}

void Response::set_change(Sweep sweep, const Inputs& tangent) {
  set_change(sweep);
  for (const int i : nlp_.problem.given_states) change.defect.at(i, 0) = tangent.x0.data[i];
}

void Response::set_change(const Outputs& cotangent, double cost_seed) {
  for (Table table : {change.stationarity, change.defect, change.rows}) table.fill(0);
  for (int s = 0; s < 2; ++s) {
    change.bound[s].fill(0);
    if (nlp_.limits.any_soft) slack_gradient[s].fill(0);
  }
  add_to_change(cotangent, cost_seed);
}

// The objective gains cotangent' outputs. For a multiplier, that shifts its constraint.
void Response::add_to_change(const Outputs& cotangent, double cost_seed) {
  const Limits& limits = nlp_.limits;
  change.stationarity.assign([&](int i) {
    return change.stationarity[i] + (cotangent.z[i] + cost_seed * iterate.gradient[i]);
  });
  change.defect.add(1, cotangent.lambda);
  change.rows.add(1, cotangent.y);
  for (int s = 0; limits.any_soft && s < 2; ++s) {
    slack_gradient[s].assign([&](int i) {
      const Vec of_penalty = limits.l1[i] + limits.l2[i] * iterate.slack[s][i];
      return slack_gradient[s][i] + (cotangent.slack[i] + cost_seed * of_penalty);
    });
  }
}

Task<bool> Response::solve() {
  const auto [lower, upper] = change.bound;
  kkt_.target.assign([&](int i) {
    const Vec bound =
        complementarity_.share[0][i] * lower[i] + complementarity_.share[1][i] * upper[i];
    return only(complementarity_.sigma[i] > 0, bound - change.rows[i]);
  });
  if (nlp_.limits.any_soft) {
    kkt_.base.assign([&](int i) {
      return complementarity_.slack_slope[1][i] * slack_gradient[1][i] -
             complementarity_.slack_slope[0][i] * slack_gradient[0][i];
    });
  }
  return kkt_.solve();
}

double Response::sum_of_stage_costs() const {
  return sum_stages(nlp_.problem.dims.stages, [&](int k) { return load(change.cost.data + k); });
}

void Response::write(const Outputs& tangent) const {
  const Limits& limits = nlp_.limits;
  tangent.z.copy(kkt_.z);
  tangent.lambda.copy(kkt_.lambda);
  tangent.y.copy(kkt_.y);
  tangent.slack.fill(0);
  Vec of_slacks{};
  for (int s = 0; limits.any_soft && s < 2; ++s) {
    for (int i = 0; i < tangent.slack.blocks; ++i) {
      const Vec value = iterate.slack[s][i], move = slack(s, i);
      tangent.slack[i] += move;
      of_slacks += (limits.l1[i] + limits.l2[i] * value) * move +
                   value * (change.l1[i] + value * change.l2[i] / 2);
    }
  }
  tangent.cost.data[0] = dot(iterate.gradient, kkt_.z) + sum_of(of_slacks) + sum_of_stage_costs();
}

// A bound's weight is minus its side's part of y.
void Response::weigh() const {
  const bool any_soft = nlp_.limits.any_soft;
  for (int i = 0; i < kkt_.y.blocks; ++i) {
    const Vec shared = kkt_.base[i] - kkt_.y[i];
    // The multipliers of two smoothed sides both fall if their bounds move apart.
    const Vec widening = change.bound[1][i] - change.bound[0][i];
    const Vec between = complementarity_.sigma[i] * complementarity_.share[0][i] *
                        complementarity_.share[1][i] * widening;
    for (int s = 0; s < 2; ++s) {
      weights.bound[s][i] = complementarity_.share[s][i] * shared + kSign[s] * between;
      if (any_soft)
        weights.bound[s][i] -= kSign[s] * complementarity_.slack_slope[s][i] * slack_gradient[s][i];
    }
    if (!any_soft) continue;
    const Vec below = slack(0, i), above = slack(1, i);
    weights.l1[i] = below + above;
    weights.l2[i] = iterate.slack[0][i] * below + iterate.slack[1][i] * above;
  }
  weights.cost.fill(0);
}

bool Response::has_envelope() const { return !options_.rti && nlp_.smoothing() == 0; }

double Response::envelope() const {
  Vec of_sides{};
  for (int s = 0; s < 2; ++s) {
    for (int i = 0; i < change.rows.blocks; ++i) {
      const Vec value = iterate.slack[s][i];
      of_sides += value * (change.l1[i] + value * change.l2[i] / 2) -
                  kSign[s] * iterate.mu[s][i] * change.bound[s][i];
    }
  }
  return dot(iterate.lambda, change.defect) + dot(iterate.y, change.rows) + sum_of(of_sides) +
         sum_of_stage_costs();
}

void Response::weigh_cost(double cost_seed) const {
  if (cost_seed == 0) return;
  weights.cost.fill(cost_seed);
  for (int s = 0; nlp_.limits.any_soft && s < 2; ++s) {
    const Table value = iterate.slack[s];
    weights.l1.add(cost_seed, value);
    weights.l2.assign([&](int i) { return weights.l2[i] + cost_seed * value[i] * value[i] / 2; });
  }
  if (!has_envelope()) return;
  weights.defect.add(cost_seed, iterate.lambda);
  weights.rows.add(cost_seed, iterate.y);
  for (int s = 0; s < 2; ++s) weights.bound[s].add(-kSign[s] * cost_seed, iterate.mu[s]);
}

void Response::pull_back(const Inputs& gradient) const {
  for (const int i : nlp_.problem.given_states) gradient.x0.data[i] = weights.defect.at(i, 0);
  weights.bind(nlp_.evaluator);
  nlp_.evaluator.run(kAdjoint);
}

}  // namespace diffmpc
