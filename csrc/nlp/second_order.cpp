#include "nlp/second_order.hpp"

namespace diffmpc {

SecondOrder::Move::Move(const Problem& problem, Arena& arena)
    : weights(problem, arena),
      l1(row_table(problem, arena)),
      l2(row_table(problem, arena)),
      slack(row_sides(problem, arena)),
      log_distance(row_sides(problem, arena)),
      log_slack(row_sides(problem, arena)) {}

SecondOrder::SecondOrder(Nlp& nlp, Sensitivity& first, Arena& arena)
    : direction(nlp.problem.dims, arena),
      seed_direction(Outputs::take(nlp.problem, arena)),
      nlp_(nlp),
      response_(first.response),
      input_seed_(first.input_seed),
      output_seed_(first.output_seed),
      along_(nlp.problem, arena),
      seeded_(nlp.problem, arena),
      stage_gradient_(arena, nlp.problem.dims.stage_parameters, nlp.problem.dims.stride) {
  Evaluator& evaluator = nlp.evaluator;
  evaluator.bind(kSharedDirection, direction.shared);
  evaluator.bind(kStageDirection, direction.stage);
  evaluator.bind(kVariablesDirection, along_.weights.stationarity);
  evaluator.bind(kNextMultipliersDirection, along_.weights.defect.data + 1);
  evaluator.bind(kRowMultipliersDirection, along_.weights.rows);
}

SecondOrder::Smoothed SecondOrder::smoothed(int s, int i) const {
  const Iterate& at = response_.iterate;
  const double tau = nlp_.smoothing();
  const Vec mu = at.mu[s][i], slack = at.slack[s][i], distance = at.gap[s][i] + slack;
  const Vec schur = nlp_.scaling.schur[i];
  const Mask applies = nlp_.limits.is_smoothed(i) & (distance < kInfinity);
  return {.applies = applies,
          .is_soft = applies & (nlp_.limits.soft[i] > 0),
          .distance = {distance, mu, schur, tau},
          .slack = CentralPair::of_slack(nlp_.limits, i, slack, mu, schur, tau)};
}

// To be called once the response has been weighed.
void SecondOrder::keep_response(Move& move) const {
  const bool any_soft = nlp_.limits.any_soft;
  for (int s = 0; s < 2; ++s) {
    if (any_soft) move.slack[s].assign([&](int i) { return response_.slack(s, i); });
    for (int i = 0; nlp_.smoothing() > 0 && i < move.slack[s].blocks; ++i) {
      const Smoothed side = smoothed(s, i);
      const Vec slack = move.slack[s][i], mu = -kSign[s] * response_.weights.bound[s][i];
      const Vec distance = slack - response_.violation(s, i);
      const Vec nu = response_.slack_gradient[s][i] + nlp_.limits.l2[i] * slack - mu;
      move.log_distance[s][i] = side.distance.log_change(distance, mu);
      move.log_slack[s][i] = side.slack.log_change(slack, nu);
    }
  }
}

Task<bool> SecondOrder::find(Move& move, Sweep sweep, const Inputs& tangent) {
  if (move.is_accurate) co_return *move.is_accurate;
  response_.set_change(sweep, tangent);
  move.is_accurate = co_await response_.solve();
  if (!*move.is_accurate) co_return false;
  response_.weigh();
  keep_response(move);
  move.weights.copy(response_.weights);
  move.l1.copy(response_.change.l1);
  move.l2.copy(response_.change.l2);
  co_return true;
}

Task<bool> SecondOrder::find_for_cotangent() {
  if (seeded_.is_accurate) co_return *seeded_.is_accurate;
  const double cost_seed = output_seed_.cost.data[0];
  const bool has_envelope = response_.has_envelope();
  if (has_envelope && output_seed_.is_cost_alone()) {
    seeded_.is_accurate = true;
    response_.weights.clear();
    for (Table table : seeded_.slack) table.fill(0);
  } else {
    response_.set_change(output_seed_, has_envelope ? 0 : cost_seed);
    seeded_.is_accurate = co_await response_.solve();
    if (!*seeded_.is_accurate) co_return false;
    response_.weigh();
    keep_response(seeded_);
  }
  response_.weigh_cost(cost_seed);
  seeded_.weights.copy(response_.weights);
  co_return true;
}

void SecondOrder::add_curvature_of_sides() const {
  const Move &a = along_, &b = seeded_;
  for (int s = 0; s < 2; ++s) {
    const Table bound = response_.change.bound[s], slack_gradient = response_.slack_gradient[s];
    if (nlp_.limits.any_soft) {
      slack_gradient.assign([&](int i) {
        return slack_gradient[i] + a.l2[i] * b.slack[s][i] + b.l2[i] * a.slack[s][i];
      });
    }
    for (int i = 0; nlp_.smoothing() > 0 && i < bound.blocks; ++i) {
      const Smoothed side = smoothed(s, i);
      const Vec of_distance =
          2 * side.distance.value() * a.log_distance[s][i] * b.log_distance[s][i];
      bound[i] -= only(side.applies, kSign[s] * of_distance);
      slack_gradient[i] -=
          only(side.is_soft, 2 * side.slack.dual() * a.log_slack[s][i] * b.log_slack[s][i]);
    }
  }
}

// The terms of (l1 s + l2 s^2 / 2)'' that are products of first changes.
double SecondOrder::curvature_of_penalties() const {
  const Move &a = along_, &b = seeded_;
  Vec total{};
  for (int s = 0; nlp_.limits.any_soft && s < 2; ++s) {
    const Table slack = response_.iterate.slack[s];
    for (int i = 0; i < slack.blocks; ++i) {
      total += (a.l1[i] + slack[i] * a.l2[i]) * b.slack[s][i] +
               (b.l1[i] + slack[i] * b.l2[i] + nlp_.limits.l2[i] * b.slack[s][i]) * a.slack[s][i];
    }
  }
  return sum_of(total);
}

// Only a kernel for the cost alone has that sweep.
bool SecondOrder::uses_envelope() const {
  return response_.has_envelope() && nlp_.evaluator.has(kSecondOfEnvelope);
}

Task<bool> SecondOrder::forward() {
  if (response_.findings.tie || !response_.linearise()) co_return false;
  bool accurate = co_await find(along_, kAlong, direction);
  if (accurate) accurate = co_await find(seeded_, kTangent, input_seed_);
  if (!accurate) co_return false;

  Evaluator& evaluator = nlp_.evaluator;
  evaluator.bind(kVariablesSeed, seeded_.weights.stationarity);
  evaluator.bind(kNextMultipliersSeed, seeded_.weights.defect.data + 1);
  evaluator.bind(kRowMultipliersSeed, seeded_.weights.rows);
  if (uses_envelope()) {
    response_.set_change(kSecondOfEnvelope);
    output_seed_.fill_all_but_cost(kNaN);
    output_seed_.cost.data[0] = response_.envelope();
  } else {
    response_.set_change(kSecond);
    add_curvature_of_sides();
    accurate = co_await response_.solve();
    if (!accurate) co_return false;
    response_.write(output_seed_);
  }
  output_seed_.cost.data[0] += curvature_of_penalties();
  co_return true;
}

Task<bool> SecondOrder::reverse() {
  if (response_.findings.tie || !response_.linearise()) co_return false;
  bool accurate = co_await find(along_, kAlong, direction);
  if (accurate) accurate = co_await find_for_cotangent();
  if (!accurate) co_return false;

  const double cost_seed = output_seed_.cost.data[0];
  const double cost_seed_change = seed_direction.cost.data[0];
  const bool by_envelope =
      uses_envelope() && output_seed_.is_cost_alone() && seed_direction.is_cost_alone();
  const Residuals &change = response_.change, &weights = response_.weights;
  Evaluator& evaluator = nlp_.evaluator;
  change.clear();
  input_seed_.shared.fill(0);
  seeded_.weights.bind(evaluator);
  evaluator.bind(kVariablesSeed, change.stationarity);
  evaluator.bind(kNextMultipliersSeed, change.defect.data + 1);
  evaluator.bind(kRowMultipliersSeed, change.rows);
  evaluator.bind(kStageSeed, stage_gradient_);
  evaluator.run(by_envelope ? kSecondOfEnvelope : kSecond);
  evaluator.bind(kStageSeed, input_seed_.stage);

  const bool any_soft = nlp_.limits.any_soft;
  const Sides& slack = response_.iterate.slack;
  if (by_envelope) {
    weights.clear();
    weights.defect.add(cost_seed, along_.weights.defect);
    weights.rows.add(cost_seed, along_.weights.rows);
    for (int s = 0; s < 2; ++s) weights.bound[s].add(cost_seed, along_.weights.bound[s]);
  } else {
    for (int s = 0; any_soft && s < 2; ++s) {
      response_.slack_gradient[s].assign([&](int i) {
        const Vec of_slack = nlp_.limits.l2[i] * along_.slack[s][i];
        return cost_seed * (along_.l1[i] + slack[s][i] * along_.l2[i] + of_slack);
      });
    }
    add_curvature_of_sides();
    response_.add_to_change(seed_direction, response_.has_envelope() ? 0 : cost_seed_change);
    accurate = co_await response_.solve();
    if (!accurate) co_return false;
    response_.weigh();
  }
  response_.weigh_cost(cost_seed_change);
  for (int s = 0; any_soft && s < 2; ++s) {
    const Table moved = along_.slack[s];
    weights.l1.add(cost_seed, moved);
    weights.l2.assign([&](int i) {
      return weights.l2[i] + moved[i] * (seeded_.slack[s][i] + cost_seed * slack[s][i]);
    });
  }
  response_.pull_back(input_seed_);
  input_seed_.stage.add(1, stage_gradient_);
  co_return true;
}

}  // namespace diffmpc
