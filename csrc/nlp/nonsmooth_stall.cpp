#include "nlp/nonsmooth_stall.hpp"

namespace diffmpc {
namespace {

// So many steps must halve the KKT error, or lower the objective or the merit by this share of what
// they have fallen by. Less is asked after a huge fall.
constexpr int kPatience = 15;
constexpr double kErrorGain = 0.5, kMeritGain = 1e-2;
// Only after so many such steps is a lifted kink suspected.
constexpr int kPatienceWithLifted = 2 * kPatience;
// The search runs from the last iterate to the shortest trial that was refused, which lies at most
// so many lengths of the last step ahead.
constexpr double kLookAhead = 3;
// A line search that failed has tried no step shorter than this.
constexpr double kShortestLength = 1e-3;
// In units. At a cusp the steps become too short to change anything.
constexpr double kLeastInterval = 1e-7;
// A jump is narrowed down so often, and is then so many times steeper than the whole interval.
constexpr int kHalvings = 20;
constexpr double kAbrupt = 30;

}  // namespace

NonsmoothStall::NonsmoothStall(Nlp& nlp, Iterates& iterates, const Filter& filter, Arena& arena)
    : nlp_(nlp), iterates_(iterates), filter_(filter) {
  if (!nlp.problem.is_rough && !nlp.problem.has_kinks) return;
  for (std::optional<Iterate>* iterate : {&best_, &middle_, &far_}) {
    iterate->emplace(nlp.problem, arena);
  }
}

void NonsmoothStall::begin() {
  best_->copy(iterates_.present);
  first_ = filter_.merit(iterates_.present, 0);
  of_best_ = {};
  marks_ = {};
  fruitless_ = 0;
}

bool NonsmoothStall::record_step(bool searched) {
  // Full steps return to the best iterate only if there are kinks, and a copy takes time.
  if (!searched && !nlp_.problem.has_kinks && !nlp_.problem.has_bends) return false;
  const Merit now = filter_.merit(iterates_.present, 0);
  if (now.lead_over(of_best_) > 0) {
    of_best_ = now;
    best_->copy(iterates_.present);
  }
  if (!searched) return false;  // full steps have their watchdog
  const double of_merit =
      std::min(std::fabs(of_best_.lead_over(first_)), iterates_.units.cost_scale);
  const double of_objective =
      std::min(first_.objective - of_best_.objective, std::fabs(of_best_.objective));
  const double gain = kMeritGain * std::max(of_merit, of_objective);
  auto mark = [&](bool gains, auto& marked, const auto& value) {
    if (!gains) return;
    marked = value;
    fruitless_ = 0;
  };
  ++fruitless_;
  mark(iterates_.error.scaled < kErrorGain * marks_.error, marks_.error, iterates_.error.scaled);
  mark(now.objective < marks_.objective - gain, marks_.objective, now.objective);
  mark(now.lead_over(marks_.merit) > gain, marks_.merit, now);
  return fruitless_ >= kPatience;
}

bool NonsmoothStall::evaluate_at(double length, const Direction& step, Iterate& out) {
  out.copy(iterates_.present);
  out.z.add(length, step.z);
  // A kink that the QP accounts for in full is not what holds the steps up, so it keeps its side.
  // A lifted one may be, if it is concave, but is the last to be suspected.
  for (const Segment& segment : nlp_.problem.segments) {
    for (int index = fruitless_ < kPatienceWithLifted ? 0 : segment.lifted;
         index < segment.exact_kinks; ++index) {
      double* const thresholds = out.thresholds.row(segment.first_kink() + index) + segment.first;
      for (int k = 0; k < segment.count; ++k) thresholds[k] *= kInfinity;
    }
  }
  return nlp_.evaluate(out, &iterates_.present);
}

bool NonsmoothStall::blocks(const Direction& step) {
  double size = 0;
  for (int j = 0; j < nlp_.problem.dims.nz(); ++j) {
    const double move = largest_in_row(step.z.row(j), nlp_.problem.dims.stages);
    size = std::max(size, move * iterates_.units.inverse_variable[j]);
  }
  if (size == 0) return false;
  const double length = std::max(iterates_.last_step.length, kLeastInterval / size);
  const Interval whole{-length, std::max(kLookAhead * length, kShortestLength)};
  return jumps(&Units::Change::values, step, whole) || jumps(&Units::Change::slopes, step, whole);
}

// Bisection keeps the half over which there is more change. A smooth change halves each time.
bool NonsmoothStall::jumps(double Units::Change::* kind, const Direction& step, Interval whole) {
  auto change = [&](const Iterate& a, const Iterate& b) {
    return iterates_.units.largest_change(nlp_, a, b).*kind;
  };
  jump_ = whole;
  Iterate &near = iterates_.trial, &middle = *middle_, &far = *far_;
  if (!evaluate_at(jump_.from, step, near) || !evaluate_at(jump_.to, step, far)) return false;
  const double if_even = std::ldexp(change(near, far), -kHalvings);
  for (int halving = 0; halving < kHalvings; ++halving) {
    const double centre = (jump_.from + jump_.to) / 2;
    if (!evaluate_at(centre, step, middle)) return false;
    const bool is_nearer = change(near, middle) > change(middle, far);
    (is_nearer ? jump_.to : jump_.from) = centre;
    std::swap(is_nearer ? far : near, middle);
  }
  return change(near, far) > std::max(kAbrupt * if_even, iterates_.tolerances.stated);
}

// Each function's value and its slope along the step count as they do in the Lagrangian.
Fault NonsmoothStall::culprit(const Direction& step) {
  const Problem& problem = nlp_.problem;
  const Dimensions& dims = problem.dims;
  const Units& units = iterates_.units;
  Iterate &near = iterates_.trial, &far = *far_;
  for (Iterate* end : {&near, &far}) {
    evaluate_at(end == &near ? jump_.from : jump_.to, step, *end);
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
        consider(Fault::Source::kCost, &Iterate::stationarity, j, k, 1 / units.cost_scale);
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
