#include "nlp/impasse.hpp"

namespace diffmpc {
namespace {

// So many steps must halve the KKT error, or add this share to what the merit has fallen by.
constexpr int kPatience = 12;
constexpr double kErrorGain = 0.5, kMeritGain = 1e-2;
// A line search that failed has tried no step shorter than this.
constexpr double kShortestLength = 1e-3;
// In units: the stretch to which a jump is narrowed down, and how many times more than that a
// residual must change over it.
constexpr double kNarrow = 1e-7, kAbrupt = 1e3;
constexpr int kMaxHalvings = 40;

}  // namespace

Impasse::Impasse(Nlp& nlp, Iterates& iterates, const Filter& filter, Arena& arena)
    : nlp_(nlp), iterates_(iterates), filter_(filter) {
  if (!nlp.problem.is_rough && !nlp.problem.has_kinks) return;
  for (std::optional<Iterate>* iterate : {&best_, &middle_, &far_}) {
    iterate->emplace(nlp.problem, arena);
  }
}

void Impasse::begin() {
  best_->copy(iterates_.present);
  best_merit_ = marked_merit_ = marked_error_ = first_merit_ = lowest_lately_ = kInfinity;
  fruitless_ = 0;
}

bool Impasse::record_step(bool searched) {
  if (!searched) marked_merit_ = marked_error_ = kInfinity;
  const double merit = filter_.merit(iterates_.present, 0), error = iterates_.error.scaled;
  if (first_merit_ == kInfinity) first_merit_ = iterates_.present.cost;
  lowest_lately_ = searched ? std::min(lowest_lately_, merit) : kInfinity;
  if (merit < best_merit_) {
    best_merit_ = merit;
    best_->copy(iterates_.present);
  }
  const double scale = std::min(std::fabs(first_merit_ - lowest_lately_), iterates_.units.energy);
  const bool gains =
      error < kErrorGain * marked_error_ || lowest_lately_ < marked_merit_ - kMeritGain * scale;
  if (gains || ++fruitless_ == kPatience) {
    marked_error_ = searched ? std::min(marked_error_, error) : kInfinity;
    marked_merit_ = lowest_lately_;
    fruitless_ = 0;
    return !gains;
  }
  return false;
}

bool Impasse::evaluate_at(double length, const Direction& step, Iterate& out) {
  out.copy(iterates_.present);
  out.z.add(length, step.z);
  return nlp_.evaluate(out, &iterates_.present);
}

// Bisection keeps the half over which the residuals change more. A smooth change halves each time.
bool Impasse::blocks(const Direction& step) {
  const Units& units = iterates_.units;
  double size = 0;
  for (int j = 0; j < nlp_.problem.dims.nz(); ++j) {
    const double move = largest_in_row(step.z.row(j), nlp_.problem.dims.stages);
    size = std::max(size, move * units.inverse_variable[j]);
  }
  // From the last iterate to the shortest trial that was refused.
  const double length = iterates_.last_step.length;
  from_ = -length;
  to_ = std::max(3 * length, kShortestLength);
  Iterate &near = iterates_.trial, &middle = *middle_, &far = *far_;
  if (!evaluate_at(from_, step, near) || !evaluate_at(to_, step, far)) return false;
  for (int halving = 0; halving < kMaxHalvings && (to_ - from_) * size > kNarrow; ++halving) {
    const double centre = (from_ + to_) / 2;
    if (!evaluate_at(centre, step, middle)) return false;
    const bool is_nearer =
        units.largest_change(nlp_, near, middle) > units.largest_change(nlp_, middle, far);
    (is_nearer ? to_ : from_) = centre;
    std::swap(is_nearer ? far : near, middle);
  }
  const double noise = std::max(kAbrupt * (to_ - from_) * size, iterates_.tolerances.stated);
  return units.largest_change(nlp_, near, far) > noise;
}

// Each function's value and its slope along the step count as they do in the Lagrangian.
Fault Impasse::culprit(const Direction& step) {
  const Problem& problem = nlp_.problem;
  const Dimensions& dims = problem.dims;
  const Units& units = iterates_.units;
  Iterate &near = iterates_.trial, &far = *far_;
  for (Iterate* end : {&near, &far}) {
    evaluate_at(end == &near ? from_ : to_, step, *end);
    nlp_.linearise(*end, false);
    nlp_.matrices.add_dynamics(step.z, end->defect);
    nlp_.matrices.rows_times(step.z, end->y);
    end->rows.add(1, end->y);
    end->stationarity.assign([&](int i) { return end->gradient[i] * step.z[i]; });
    for (int k = 0; k < dims.stages; ++k) end->stationarity.at(0, k) += nlp_.stage_costs.data[k];
  }

  Fault fault;
  double most = 0;
  auto consider = [&](Fault::Source source, Table Iterate::* table, int row, int k, double weight) {
    const int column = k + (source == Fault::Source::kDynamics);
    const double change =
        weight * std::fabs((near.*table).at(row, column) - (far.*table).at(row, column));
    if (change > most) fault = {source, row, k};
    most = std::max(most, change);
  };
  for (const Segment& segment : problem.segments) {
    for (int k = segment.first; k < segment.first + segment.count; ++k) {
      for (int j = 0; j < dims.nz(); ++j) {
        consider(Fault::Source::kCost, &Iterate::stationarity, j, k, 1 / units.energy);
      }
      for (int i = 0; i < segment.next_nx; ++i) {
        consider(Fault::Source::kDynamics, &Iterate::defect, i, k,
                 units.inverse_variable[dims.nu + i]);
      }
      for (int row = 0; row < segment.first_kink(); ++row) {
        const bool matters = iterates_.present.y.at(row, k) != 0 ||
                             std::min(near.gap[0].at(row, k), near.gap[1].at(row, k)) < 0;
        consider(Fault::Source::kRow, &Iterate::rows, row, k,
                 matters * units.inverse_row.at(row, k));
      }
    }
  }
  fault.is_jump = true;
  return fault;
}

}  // namespace diffmpc
