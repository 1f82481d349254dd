#include "nlp/kinks.hpp"

namespace diffmpc {
namespace {

// The length of a probe, in units. It reaches past the guards that libraries put round a zero, and
// is short enough for a smooth model to be quadratic along it.
constexpr double kProbe = 1e-4;
// The share of a probe within which a switch is near, and by which a prediction may be off.
constexpr double kShare = 1e-2;

}  // namespace

Kinks::Kinks(Nlp& nlp, Iterates& iterates, Arena& arena)
    : nlp_(nlp),
      iterates_(iterates),
      units_(nlp.problem, arena),
      predicted_rows_(row_table(nlp.problem, arena)) {
  const Dimensions& dims = nlp.problem.dims;
  for (Table* table : {&here_, &ahead_, &behind_}) {
    *table = Table(arena, nlp.problem.switches(), dims.stride);
  }
  for (Table* table : {&move_, &predicted_}) *table = Table(arena, dims.nz(), dims.stride);
}

void Kinks::choose_units() {
  units_.set(nlp_, iterates_.present, Energies(nlp_, iterates_.present).generous());
}

bool Kinks::are_near(Nudge::Reach reach) {
  if (here_.blocks == 0) return false;
  choose_units();
  const Iterate &present = iterates_.present, &trial = iterates_.trial;
  nlp_.evaluate_switches(present, here_);
  for (const double length : {kProbe, -kProbe}) {
    trial.copy(present);
    trial.roots.copy(present.roots);
    Nudge{length, Nudge::Signs::kMixed, reach}.apply(nlp_, units_.variable, trial.z);
    nlp_.evaluate_switches(trial, length > 0 ? ahead_ : behind_);
  }
  Vec near{};
  for (int i = 0; i < here_.blocks; ++i) {
    const Vec here = here_[i], ahead = ahead_[i], behind = behind_[i];
    const Mask tie = abs(here) < kShare * max(abs(ahead - here), abs(behind - here));
    const Mask guard = (here * ahead < 0) & (here * behind < 0);
    near += only(tie | guard, splat(1));
  }
  return sum_of(near) > 0;
}

bool Kinks::mislead(Nudge::Reach reach) {
  if (!nlp_.linearise(iterates_.present, true)) return true;
  choose_units();
  Iterate& trial = iterates_.trial;
  for (int pattern = 0; pattern < Nudge::kPatterns; ++pattern) {
    trial.copy(iterates_.present);
    Nudge::of_pattern(pattern, kProbe, reach).apply(nlp_, units_.variable, trial.z);
    // Beyond the edge of the model's domain there is nothing to compare with.
    if (nlp_.evaluate(trial, &iterates_.present) && mispredicts_trial()) return true;
  }
  return false;
}

bool Kinks::mispredicts_trial() {
  const Dimensions& dims = nlp_.problem.dims;
  const Iterate &present = iterates_.present, &trial = iterates_.trial;
  move_.assign([&](int i) { return trial.z[i] - present.z[i]; });
  // Whether the change in a row of a table, from the stage `first` on, is not the predicted one.
  auto misses = [&](Table Iterate::* table, int row, int first, double unit) {
    const double *const before = (present.*table).row(row) + first,
                        *const after = (trial.*table).row(row) + first,
                        *const change = predicted_.row(row) + first;
    return 0 < sum_stages(dims.stages - first, [=](int k) {
             const Vec error = abs(load(after + k) - load(before + k) - load(change + k));
             return only(error > kShare * (kProbe * unit + abs(load(change + k))), splat(1));
           });
  };

  predicted_.fill(0);
  nlp_.matrices.add_hessian(move_, predicted_);
  for (int j = 0; j < dims.nz(); ++j) {
    const double force = units_.energy * units_.inverse_variable[j];
    if (misses(&Iterate::stationarity, j, j >= dims.nu, force)) return true;
  }
  // The trapezoid rule on the cost's gradient also sees a kink in the first state's cost.
  const double gain = (dot(present.gradient, move_) + dot(trial.gradient, move_)) / 2;
  if (std::fabs(trial.cost - present.cost - gain) >
      kShare * kProbe * units_.energy + Tolerances::kRounding * std::fabs(present.cost)) {
    return true;
  }

  predicted_.fill(0);
  nlp_.matrices.add_dynamics(move_, predicted_);
  for (int i = 0; i < dims.nx; ++i) {
    if (misses(&Iterate::defect, i, 1, units_.variable[dims.nu + i])) return true;
  }

  nlp_.matrices.rows_times(move_, predicted_rows_);
  Vec wrong{};
  for (int i = 0; i < predicted_rows_.blocks; ++i) {
    const Vec reach = kProbe * units_.row[i];
    const Vec error = abs(trial.rows[i] - present.rows[i] - predicted_rows_[i]);
    const Mask at_bound = min(present.gap[0][i], present.gap[1][i]) < kShare * reach;
    wrong += only(at_bound & (error > kShare * reach), splat(1));
  }
  return sum_of(wrong) > 0;
}

}  // namespace diffmpc
