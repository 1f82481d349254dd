#include "nlp/kinks.hpp"

namespace diffmpc {
namespace {

// A probe's length in units, and the share of it by which a prediction may be off. Along the short
// one a smooth model is quadratic. The long one reaches past the widest guards round a zero.
constexpr Kinks::Probe kShort{1e-4, 1e-2}, kLong{1e-2, 0.2};
// A switch is near if it would change within this many units.
constexpr double kNear = 1e-6;
// Beyond this ratio of a problem's two cost scales, each gets probes of its own.
constexpr double kFarApart = 1e4;
// In units, how much the residuals may differ between the two pieces of a kink that holds.
constexpr double kMismatch = 1e-5, kSlackOfTolerance = 1e3;
// All choices of sides are tried for so many loose kinks of a stage.
constexpr int kMostTurned = 4;

}  // namespace

Kinks::Kinks(Nlp& nlp, Iterates& iterates, Arena& arena)
    : nlp_(nlp),
      iterates_(iterates),
      units_(nlp.problem, arena),
      is_loose_(kink_table(nlp.problem, arena)),
      predicted_rows_(row_table(nlp.problem, arena)),
      row_misses_(row_table(nlp.problem, arena)) {
  const Dimensions& dims = nlp.problem.dims;
  for (Table* table : {&here_, &ahead_, &behind_}) {
    *table = Table(arena, nlp.problem.switches(), dims.stride);
  }
  for (Table* table : {&move_, &predicted_, &stationarity_misses_, &defect_misses_})
    *table = Table(arena, dims.nz(), dims.stride);
}

bool Kinks::are_near(Perturbation::Reach reach) {
  guarded_ = false;
  if (!exist()) return loose_ = false;
  units_.set(nlp_, iterates_.present, CostScales(nlp_, iterates_.present).generous());
  Mask concave{}, held{};
  for (int i = 0; i < is_loose_.blocks; ++i) {
    is_loose_[i] = only(is_on_kink(i) & ~is_held(i), splat(1));
    concave |= is_on_kink(i) & (price_as_distance(i) < -iterates_.tolerances.reachable(i));
    held |= is_held(i);
  }
  loose_ = !is_zero(is_loose_);
  on_ridge_ = any(concave) && any(held);
  if (here_.blocks == 0) return loose_;
  const Iterate &present = iterates_.present, &trial = iterates_.trial;
  nlp_.evaluate_switches(present, here_);
  for (const double length : {kLong.length, -kLong.length}) {
    trial.copy(present);
    trial.roots.copy(present.roots);
    Perturbation{length, Perturbation::Signs::kMixed, reach}.apply(nlp_, units_.variable, trial.z);
    nlp_.evaluate_switches(trial, length > 0 ? ahead_ : behind_);
  }
  Mask ties{}, guards{};
  for (int i = 0; i < here_.blocks; ++i) {
    const Vec here = here_[i], ahead = ahead_[i], behind = behind_[i];
    const Mask tie = abs(here) < kNear / kLong.length * max(abs(ahead - here), abs(behind - here));
    const Mask guard = (here != 0) & (here * ahead <= 0) & (here * behind <= 0);
    ties |= tie;
    guards |= guard;
  }
  guarded_ = any(guards);
  return any(ties) || guarded_ || loose_;
}

Mask Kinks::is_on_kink(int i) const {
  const Iterate& at = iterates_.present;
  const Mask has_row = nlp_.is_kink(i) & (at.prices[i] > Pieces::kNoPrice);
  return has_row & (nlp_.limits.movable[i] > 0) & (abs(at.rows[i]) < kNear * units_.row[i]);
}

Mask Kinks::is_held(int i) const {
  return is_on_kink(i) & (price_as_distance(i) > iterates_.tolerances.reachable(i));
}

Vec Kinks::price_as_distance(int i) const {
  return iterates_.present.prices[i] * nlp_.scaling.schur[i];
}

int Kinks::count_other_sides() const {
  int most = 0;
  for (int k = 0; on_ridge_ && k < nlp_.problem.dims.stages; ++k) {
    int count = 0;
    for (int row = 0; row < nlp_.problem.dims.rows; ++row) count += is_loose_.at(row, k) > 0;
    most = std::max(most, count);
  }
  return (1 << std::min(most, kMostTurned)) - 1;
}

// The bits of 1 + choice say which of a stage's loose kinks change their side.
void Kinks::take_other_sides(int choice) const {
  const Iterate& at = iterates_.present;
  for (int k = 0; k < nlp_.problem.dims.stages; ++k) {
    for (int row = 0, index = 0; row < nlp_.problem.dims.rows; ++row) {
      if (is_loose_.at(row, k) == 0 || ((1 + choice) >> index++ % kMostTurned & 1) == 0) continue;
      double& threshold = at.thresholds.at(row, k);
      const double band = std::max(std::fabs(threshold), 2 * std::fabs(at.rows.at(row, k)));
      threshold = -std::copysign(band, threshold);
    }
  }
}

// A price comes from a look at the model's graph, which cannot see all that happens at a kink. If
// it is right, the iterate meets the KKT conditions of the other piece as well.
bool Kinks::prices_are_wrong() {
  const Iterate& present = iterates_.present;
  Iterate& trial = iterates_.trial;
  Mask any_pressed{};
  for (int i = 0; i < present.prices.blocks; ++i)
    any_pressed |= nlp_.is_kink(i) & (present.y[i] != 0);
  if (!any(any_pressed)) return false;
  trial.copy(present);
  Vec strongest{};
  for (int i = 0; i < present.prices.blocks; ++i) {
    const Mask touches = abs(present.rows[i]) <= 2 * iterates_.tolerances.reachable(i);
    const Mask turns = is_held(i) & touches, above = present.side(i) > 0;
    const Vec mu = present.prices[i] - abs(present.y[i]);
    strongest = max(only(turns, present.prices[i] * price_as_distance(i)), strongest);
    trial.thresholds[i] = turns ? present.side(i) * kInfinity : trial.thresholds[i];
    trial.mu[0][i] = turns ? only(~above, mu) : trial.mu[0][i];
    trial.mu[1][i] = turns ? only(above, mu) : trial.mu[1][i];
  }
  const double allowed = std::max(kMismatch, kSlackOfTolerance * iterates_.tolerances.stated);
  if (!nlp_.evaluate(trial, &present)) return true;
  // On this piece next to nothing may be at stake, while on the other the whole price is.
  const double cost_scale = units_.cost_scale;
  units_.set(nlp_, present, std::max(cost_scale, max_of(strongest)));
  const auto [of_values, of_slopes] = units_.largest_change(nlp_, present, trial);
  units_.set(nlp_, present, cost_scale);
  return std::max(of_values, of_slopes) > allowed;
}

bool Kinks::cast_doubt_on_minimum() {
  return are_near(Perturbation::Reach::kVariables) &&
         examine(Perturbation::Reach::kVariables) != Verdict::kSmooth;
}

// The pieces that loose kinks happen to be on need not be those of any one side.
bool Kinks::spoil_derivatives(bool is_suspect) {
  if (!exist() && !is_suspect) return false;
  if (are_near(Perturbation::Reach::kVariables) && loose_ &&
      examine(Perturbation::Reach::kVariables) != Verdict::kSmooth)
    return true;
  const bool near = are_near(Perturbation::Reach::kFirstStateToo) || is_suspect;
  return near && examine(Perturbation::Reach::kFirstStateToo) == Verdict::kWrong;
}

// An offset or a far target in one variable can make the others' kinks look too small to matter.
Kinks::Verdict Kinks::examine(Perturbation::Reach reach) {
  const Iterate& present = iterates_.present;
  if (!nlp_.linearise(present, true)) return Verdict::kWrong;
  const CostScales scales(nlp_, present);
  const double large = scales.generous(), small = scales.cautious();
  Verdict verdict = Verdict::kSmooth;
  if (small > kLeastCostScale && kFarApart * small < large) {
    units_.set(nlp_, present, small);
    verdict = probe_in_units(reach, kShort);
    if (verdict != Verdict::kSmooth) return verdict;
  }
  units_.set(nlp_, present, large);
  verdict = probe_in_units(reach, kShort);
  return verdict == Verdict::kSmooth && guarded_ ? probe_in_units(reach, kLong) : verdict;
}

Kinks::Verdict Kinks::probe_in_units(Perturbation::Reach reach, Probe probe) {
  for (Table table : {stationarity_misses_, defect_misses_, row_misses_}) table.fill(0);
  cost_misses_ = 0;
  Iterate& trial = iterates_.trial;
  int probes = 0;
  for (int pattern = 0; pattern < Perturbation::kPatterns; ++pattern) {
    trial.copy(iterates_.present);
    Perturbation::of_pattern(pattern, probe.length, reach).apply(nlp_, units_.variable, trial.z);
    for (int i = 0; i < trial.thresholds.blocks; ++i) {
      const Mask stays = is_held(i) | (nlp_.is_kink(i) & (nlp_.limits.movable[i] == 0));
      trial.thresholds[i] = stays ? -trial.side(i) * kInfinity : trial.thresholds[i];
    }
    // Beyond the edge of the model's domain there is nothing to compare with.
    if (!nlp_.evaluate(trial, &iterates_.present)) continue;
    count_misses(probe);
    ++probes;
  }
  const double most = std::max({largest(stationarity_misses_), largest(defect_misses_),
                                largest(row_misses_), double(cost_misses_)});
  return most == probes ? Verdict::kWrong : most > 0 ? Verdict::kOneSided : Verdict::kSmooth;
}

void Kinks::count_misses(Probe probe) {
  const Dimensions& dims = nlp_.problem.dims;
  const Iterate &present = iterates_.present, &trial = iterates_.trial;
  move_.assign([&](int i) { return trial.z[i] - present.z[i]; });
  // Compares the change in a row of a table with the predicted one, from the stage `first` on.
  auto compare = [&](Table Iterate::* table, int row, int first, double unit, Table misses) {
    const double *const before = (present.*table).row(row) + first,
                        *const after = (trial.*table).row(row) + first,
                        *const change = predicted_.row(row) + first;
    double* const count = misses.row(row) + first;
    assign_stages(count, dims.stages - first, [=](int k) {
      const Vec error = abs(load(after + k) - load(before + k) - load(change + k));
      const Vec allowed = probe.share * (probe.length * unit + abs(load(change + k)));
      return load(count + k) + only(error > allowed, splat(1));
    });
  };

  predicted_.fill(0);
  nlp_.matrices.add_hessian(move_, predicted_);
  for (int j = 0; j < dims.nz(); ++j) {
    const double unit = units_.cost_scale * units_.inverse_variable[j];
    compare(&Iterate::stationarity, j, !nlp_.problem.is_chosen_first(j), unit,
            stationarity_misses_);
  }
  // The trapezoid rule on the cost's gradient also sees a kink in the first state's cost.
  const double gain = (dot(present.gradient, move_) + dot(trial.gradient, move_)) / 2;
  cost_misses_ += std::fabs(trial.cost - present.cost - gain) >
                  probe.share * probe.length * units_.cost_scale +
                      Tolerances::kRounding * std::fabs(present.cost);

  predicted_.fill(0);
  nlp_.matrices.add_dynamics(move_, predicted_);
  for (int i = 0; i < dims.nx; ++i) {
    compare(&Iterate::defect, i, 1, units_.variable[dims.nu + i], defect_misses_);
  }

  nlp_.matrices.rows_times(move_, predicted_rows_);
  row_misses_.assign([&](int i) {
    const Vec allowed = probe.share * probe.length * units_.row[i];
    const Vec error = abs(trial.rows[i] - present.rows[i] - predicted_rows_[i]);
    const Mask at_bound = (present.margin(i) < allowed) & ~nlp_.is_kink(i);
    return row_misses_[i] + only(at_bound & (error > allowed), splat(1));
  });
}

}  // namespace diffmpc
