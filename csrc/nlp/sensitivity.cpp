#include "nlp/sensitivity.hpp"

namespace diffmpc {

Sensitivity::Sensitivity(Nlp& nlp, const Options& options, Arena& arena)
    : iterate(nlp.problem, arena),
      input_seed(nlp.problem.dims, arena),
      nlp_(nlp),
      options_(options),
      tolerances_(nlp.problem, options.tolerance, arena),
      laws_(nlp, arena),
      kkt_(nlp, laws_, arena),
      cost_(arena, 1, nlp.problem.dims.stride),
      bound_(row_sides(nlp.problem, arena)) {
  const Dimensions& dims = nlp.problem.dims;
  for (Table* table : {&output_seed.z, &stationarity_})
    *table = Table(arena, dims.nz(), dims.stride);
  for (Table* table : {&output_seed.lambda, &defect_}) *table = Table(arena, dims.nx, dims.stride);
  for (Table* table : {&output_seed.y, &output_seed.slack, &rows_, &l1_, &l2_}) {
    *table = row_table(nlp.problem, arena);
  }
  output_seed.cost = Table(arena, 1, 1);
}

bool Sensitivity::begin() {
  linearised_.reset();
  if (nlp_.begin()) return false;
  nlp_.restore(iterate);
  return true;
}

bool Sensitivity::linearise() {
  if (!linearised_) {
    linearised_ = nlp_.linearise(iterate, true);
    tolerances_.set(nlp_, iterate, findings.energy);
    laws_.set(iterate, nlp_.tau(), tolerances_, RowLaws::Held::kPressed);
    kkt_.reset(findings.tie ? KktSolver::kTieBreak : 0);
  }
  return *linearised_;
}

void Sensitivity::run_tape(bool is_forward) {
  Evaluator& evaluator = nlp_.evaluator;
  evaluator.bind(kSharedSeed, input_seed.shared);
  evaluator.bind(kStageSeed, input_seed.stage);
  evaluator.bind(kCost, cost_);
  evaluator.bind(kStationarity, stationarity_);
  evaluator.bind(kDefect, defect_.data + 1);
  evaluator.bind(kRows, rows_);
  evaluator.bind(kLower, bound_[0]);
  evaluator.bind(kUpper, bound_[1]);
  evaluator.bind(kL1, l1_);
  evaluator.bind(kL2, l2_);
  evaluator.run_extra(is_forward);
}

// The derivative of the objective in a slack.
Vec Sensitivity::penalty_slope(int s, int i) const {
  return nlp_.limits.l1[i] + nlp_.limits.l2[i] * iterate.slack[s][i];
}

void Sensitivity::seed_forward_system() {
  for (int i = 0; i < rows_.blocks; ++i) {
    Vec target = -rows_[i], base{};
    for (int s = 0; s < 2; ++s) {
      bound_[s][i] = only(iterate.gap[s][i] < kInfinity, bound_[s][i]);
      target += laws_.share[s][i] * bound_[s][i];
      base += kSign[s] * laws_.follow[s][i] * (l1_[i] + iterate.slack[s][i] * l2_[i]);
    }
    kkt_.target[i] = only(laws_.spring[i] > 0, target);
    kkt_.base[i] = base;
  }
  kkt_.gradient.copy(stationarity_);
  kkt_.defect.copy(defect_);
  for (const int i : nlp_.problem.given_states) kkt_.defect.at(i, 0) = input_seed.x0.data[i];
}

void Sensitivity::read_forward_solution() {
  output_seed.z.copy(kkt_.z);
  output_seed.lambda.copy(kkt_.lambda);
  output_seed.y.copy(kkt_.y);
  output_seed.slack.fill(0);
  Vec of_slacks{};
  for (int s = 0; nlp_.limits.any_soft && s < 2; ++s) {
    for (int i = 0; i < rows_.blocks; ++i) {
      const Vec slack = iterate.slack[s][i], reweighting = l1_[i] + slack * l2_[i];
      const Vec stretch = kSign[s] * (kkt_.rows[i] + rows_[i] - bound_[s][i]);
      const Vec change = laws_.follow[s][i] * stretch - laws_.yield[s][i] * reweighting;
      output_seed.slack[i] += change;
      of_slacks += penalty_slope(s, i) * change + slack * (l1_[i] + reweighting) / 2;
    }
  }
  output_seed.cost.data[0] =
      dot(iterate.gradient, kkt_.z) + sum_of(of_slacks) +
      sum_stages(nlp_.problem.dims.stages, [&](int k) { return load(cost_.data + k); });
}

Task<bool> Sensitivity::forward(bool parameters) {
  if (!linearise()) co_return false;
  if (parameters) {
    run_tape(true);
  } else {
    for (Table table : {stationarity_, defect_, rows_, l1_, l2_, cost_, bound_[0], bound_[1]}) {
      table.fill(0);
    }
  }
  seed_forward_system();
  bool accurate = false;
  if (!findings.tie || !has_envelope()) accurate = co_await kkt_.solve();
  if (accurate) read_forward_solution();
  if (accurate && !findings.tie) co_return true;

  // Tied minima share their cost, which has a derivative though they have none.
  for (Table table : {output_seed.z, output_seed.lambda, output_seed.y, output_seed.slack}) {
    table.fill(findings.tie && options_.zero_on_failure ? 0 : kNaN);
  }
  if (!has_envelope() || !(findings.tie || nlp_.problem.piecewise_quadratic)) co_return accurate;
  output_seed.cost.data[0] = envelope();
  co_return true;
}

// At an unsmoothed solution, the objective changes as the Lagrangian does with the solution fixed.
bool Sensitivity::has_envelope() const {
  return !options_.rti && (nlp_.tau() == 0 || !nlp_.limits.any_inequality);
}

double Sensitivity::envelope() const {
  Vec of_sides{};
  for (int s = 0; s < 2; ++s) {
    for (int i = 0; i < rows_.blocks; ++i) {
      const Vec slack = iterate.slack[s][i];
      of_sides +=
          slack * (l1_[i] + slack * l2_[i] / 2) - kSign[s] * iterate.mu[s][i] * bound_[s][i];
    }
  }
  return dot(iterate.lambda, kkt_.defect) + dot(iterate.y, rows_) + sum_of(of_sides) +
         sum_stages(nlp_.problem.dims.stages, [&](int k) { return load(cost_.data + k); });
}

// The transposes of read_forward_solution and seed_forward_system. The system is symmetric.
void Sensitivity::seed_reverse_system(double cost_seed) {
  for (int s = 0; nlp_.limits.any_soft && s < 2; ++s) {
    for (int i = 0; i < rows_.blocks; ++i) {
      const Vec slack = iterate.slack[s][i];
      const Vec change = output_seed.slack[i] + cost_seed * penalty_slope(s, i);
      const Vec stretch = kSign[s] * laws_.follow[s][i] * change;
      const Vec reweighting = -laws_.yield[s][i] * change;
      rows_[i] += stretch;
      bound_[s][i] = -stretch;
      l1_[i] += reweighting + cost_seed * slack;
      l2_[i] += slack * (reweighting + cost_seed * slack / 2);
    }
  }
  kkt_.gradient.assign([&](int i) { return output_seed.z[i] + cost_seed * iterate.gradient[i]; });
  if (nlp_.limits.any_soft) nlp_.matrices.add_rows_transposed(rows_, kkt_.gradient);
  kkt_.defect.copy(output_seed.lambda);
  kkt_.target.assign([&](int i) { return only(laws_.spring[i] > 0, -output_seed.y[i]); });
  kkt_.base.fill(0);
}

void Sensitivity::read_reverse_solution() {
  stationarity_.copy(kkt_.z);
  defect_.copy(kkt_.lambda);
  for (int i = 0; i < rows_.blocks; ++i) {
    const Vec target = -kkt_.y[i], base = output_seed.y[i] + kkt_.rows[i];
    rows_[i] -= target;
    for (int s = 0; s < 2; ++s) {
      bound_[s][i] += laws_.share[s][i] * target;
      if (!nlp_.limits.any_soft) continue;
      const Vec reweighting = kSign[s] * laws_.follow[s][i] * base;
      l1_[i] += reweighting;
      l2_[i] += iterate.slack[s][i] * reweighting;
    }
  }
}

// The transpose of envelope().
void Sensitivity::add_envelope(double cost_seed) {
  defect_.add(cost_seed, iterate.lambda);
  rows_.add(cost_seed, iterate.y);
  for (int s = 0; s < 2; ++s) {
    const Table slack = iterate.slack[s];
    bound_[s].add(-kSign[s] * cost_seed, iterate.mu[s]);
    if (!nlp_.limits.any_soft) continue;
    l1_.add(cost_seed, slack);
    l2_.assign([&](int i) { return l2_[i] + cost_seed * slack[i] * slack[i] / 2; });
  }
}

Task<bool> Sensitivity::reverse(bool parameters) {
  const double cost_seed = output_seed.cost.data[0];
  const bool envelope = has_envelope();
  for (Table table : {rows_, bound_[0], bound_[1]}) table.fill(0);
  for (Table table : {l1_, l2_}) {
    if (nlp_.limits.any_soft) table.fill(0);
  }

  const Outputs& seed = output_seed;
  const bool cost_alone =
      is_zero(seed.z) && is_zero(seed.lambda) && is_zero(seed.y) && is_zero(seed.slack);
  if (findings.tie && !cost_alone) co_return false;
  if (!envelope || !cost_alone) {
    if (!linearise()) co_return false;
    seed_reverse_system(envelope ? 0 : cost_seed);
    const bool accurate = co_await kkt_.solve();
    if (!accurate) co_return false;
    read_reverse_solution();
  } else {
    for (Table table : {stationarity_, defect_}) table.fill(0);
  }
  if (envelope && cost_seed != 0) add_envelope(cost_seed);

  for (const int i : nlp_.problem.given_states) input_seed.x0.data[i] = defect_.at(i, 0);
  if (parameters) {
    cost_.fill(cost_seed);
    input_seed.shared.fill(0);
    run_tape(false);
  }
  co_return true;
}

}  // namespace diffmpc
