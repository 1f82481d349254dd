#include "nlp/multistart.hpp"

namespace diffmpc {

namespace {

using enum Sqp::Strategy;
using Reach = Perturbation::Reach;

// Perturbations of a start, in units. The second is for sizes that were guessed far too large.
constexpr double kPerturbation = 1e-2, kTinyPerturbation = 1e-12;
// The iterations that a perturbed solution gets to show that there is a better point.
constexpr int kTrialIterations = 20;

// Multiples of the cold start's times.
constexpr double kLongerTimes[] = {10, 100};

// How a doubtful solution is put to the test.
struct Test {
  Perturbation perturbation(int pattern) const {
    Perturbation result = Perturbation::of_pattern(pattern, length, Reach::kVariables);
    if (result.signs == Perturbation::Signs::kMixed) result.reach = reach_of_mixed_signs;
    return result;
  }

  double length;
  Reach reach_of_mixed_signs;
  // A better point's objective is lower by more than both are uncertain, and by this share of the
  // cost scale, so that a minimum of zero is not approached for ever.
  double least_gain;
};
constexpr Test kOnKink{
    .length = kPerturbation, .reach_of_mixed_signs = Reach::kVariables, .least_gain = 1e-10};
// Terms of higher order must show, so the moves are long.
constexpr Test kInValley{
    .length = 0.1, .reach_of_mixed_signs = Reach::kControls, .least_gain = Regularity::kValley};

// Of several failures, the most telling is reported.
int rank(Status status) {
  return status == Status::kNotFinite       ? 0
         : status == Status::kMaxIterations ? 1
         : status == Status::kStalled       ? 2
         : status == Status::kNotSmooth     ? 4
                                            : 3;
}

double residual_of(const KktError& error) { return std::max(error.absolute, error.immovable); }

}  // namespace

Multistart::Multistart(Nlp& nlp, Backend& backend, const Options& options, Arena& arena)
    : sqp(nlp, backend, options, arena),
      nlp_(nlp),
      options_(options),
      kinks_(nlp, sqp.iterates, arena),
      kept_(nlp.problem, arena),
      sizes_(arena.take<double>(nlp.problem.dims.nz())) {}

Task<Status> Multistart::solve(bool guessed) {
  Iterates& iterates = sqp.iterates;
  sqp.iterations = 0;
  residual = kInfinity;
  cost_scale_ = 0;
  tie_ = was_restarted_ = first_state_perturbed_ = false;
  status_ = nlp_.begin();
  if (status_) {
    if (*status_ == Status::kNotFinite && sqp.log.is_open()) sqp.log.write(find_input_fault(nlp_));
    iterates.start_cold();
    iterates.present.cost = iterates.present.penalty = 0;
    present_failure();
    co_return *status_;
  }

  bool solved = false;
  const Iterate& guess = iterates.present;
  if (guessed && all_finite(guess.z) && all_finite(guess.lambda) && all_finite(guess.y)) {
    iterates.start_warm();
    solved = co_await attempt(kDirect, options_.max_iterations);
  }
  // All that follows shares a budget of its own.
  const int limit = sqp.iterations + options_.max_iterations;
  if (!solved) solved = co_await solve_cold(limit);
  if (solved && !options_.rti && (kinks_.exist() || is_in_valley())) {
    solved = co_await confirm_minimum(limit);
  }
  if (!solved) {
    restore_kept();
    present_failure();
  }
  co_return *status_;
}

Task<bool> Multistart::attempt(Sqp::Strategy strategy, int limit) {
  const Status status = co_await sqp.run(strategy, limit);
  const bool solved = status == Status::kSuccess;
  if (solved || !status_ || is_more_telling(status)) record(status);
  co_return solved;
}

bool Multistart::is_more_telling(Status failure) const {
  if (*status_ == Status::kInfeasible && failure == Status::kMaxIterations) {
    return sqp.is_nearly_feasible();
  }
  if (rank(failure) != rank(*status_)) return rank(failure) > rank(*status_);
  // At a kink the residual says nothing of how good a point is.
  return failure == Status::kNotSmooth ? sqp.merit().lead_over(merit_) > 0
                                       : residual_of(sqp.iterates.error) < residual;
}

void Multistart::record(Status status) {
  if (status == Status::kNotSmooth) merit_ = sqp.merit();
  status_ = status;
  residual = residual_of(sqp.iterates.error);
  cost_scale_ = sqp.iterates.tolerances.cost_scale;
  tie_ = sqp.found_tie;
  if (status != Status::kSuccess) kept_.copy(solution());
}

void Multistart::restore_kept() {
  sqp.iterates.present.copy(kept_);
  nlp_.evaluate(sqp.iterates.present);
}

Task<bool> Multistart::solve_cold(int limit) {
  Iterates& iterates = sqp.iterates;
  const int spent = sqp.iterations;
  iterates.start_cold();
  bool solved = co_await attempt(kDirect, limit);
  // Bounds often keep a model's functions defined, and zero may lie outside them.
  if (!solved && sqp.iterations == spent && move_within_bounds(nlp_, iterates.present.z)) {
    solved = co_await attempt(kDirect, limit);
  }
  const bool is_plain = nlp_.problem.linear_quadratic && !nlp_.problem.has_kinks;
  if (!solved && !is_plain) solved = co_await solve_beside_cold_start(limit);
  const bool has_second = !is_plain && !options_.rti && status_ != Status::kNotSmooth;
  // A time that is too short is a local minimum of the violations. From above, none is in the way.
  for (const double factor : kLongerTimes) {
    if (solved || !has_second || status_ != Status::kInfeasible || sqp.iterations >= limit) break;
    iterates.start_cold();
    if (!sqp.lengthen_times(factor)) break;
    solved = co_await attempt(kShortening, limit);
  }
  // Held at x0, a stiff model may ignite at every stage, and no QP can resolve that growth.
  if (!solved && has_second && iterates.present.roots.size() > 0 && sqp.iterations < limit) {
    iterates.start_cold();
    move_within_bounds(nlp_, iterates.present.z);
    if (iterates.simulate()) solved = co_await attempt(kDirect, limit);
  }
  if (!solved && has_second && sqp.iterations > spent && sqp.iterations < limit) {
    iterates.start_cold();
    move_within_bounds(nlp_, iterates.present.z);
    solved = co_await attempt(kInterior, limit);
  }
  co_return solved;
}

// To be called at the end of an attempt from the cold start. Overwrites both iterates.
Multistart::Diagnosis Multistart::diagnose_cold_start() {
  Iterate &at = sqp.iterates.present, &end = sqp.iterates.trial;
  auto has_slopes = [&] { return nlp_.evaluate(at) && nlp_.linearise(at, false); };
  const bool ended_on_kink = has_slopes() && kinks_.are_near(Reach::kVariables);
  end.z.copy(at.z);
  sqp.iterates.start_cold();
  end.z.add(-1, at.z);
  const bool ended_at_start = sqp.iterations > 0 && is_zero(end.z);

  nlp_.evaluate(at);
  const bool within_bounds = !nlp_.has_values(at);
  if (within_bounds) move_within_bounds(nlp_, at.z);
  if (!has_slopes()) {
    return {nlp_.has_values(at) ? Flaw::kNoSlopes : Flaw::kNone, within_bounds};
  }
  const bool never_left_kink = kinks_.are_near(Reach::kVariables) && ended_on_kink;
  return {ended_at_start || never_left_kink ? Flaw::kTrap : Flaw::kNone, within_bounds};
}

Task<bool> Multistart::solve_beside_cold_start(int limit) {
  Iterate& start = sqp.iterates.present;
  const Diagnosis diagnosis = diagnose_cold_start();
  if (diagnosis.flaw == Flaw::kNone) co_return false;
  const bool is_trap = diagnosis.flaw == Flaw::kTrap;
  if (is_trap) {
    measure_sizes(nlp_, start, sizes_);
  } else {
    guess_sizes(nlp_, start.z, sizes_);
  }

  const int tries = is_trap ? Perturbation::kPatterns : Perturbation::kPatterns + 1;
  for (int pattern = 0; pattern < tries && (sqp.iterations < limit || options_.rti); ++pattern) {
    sqp.iterates.start_cold();
    if (diagnosis.within_bounds) move_within_bounds(nlp_, start.z);
    const double length = pattern < Perturbation::kPatterns ? kPerturbation : kTinyPerturbation;
    const Perturbation perturbation = Perturbation::of_pattern(pattern, length, Reach::kVariables);
    perturbation.apply(nlp_, sizes_, start.z);
    // The first state stays as it is, and may be the very point that has no derivative.
    const bool singular = !nlp_.evaluate(start) || !nlp_.linearise(start, false);
    if (singular) perturb_first_state(nlp_, perturbation.length, start.z);
    const bool solved = co_await attempt(kDirect, limit);
    first_state_perturbed_ = solved && singular;
    if (solved || status_ == Status::kNotSmooth) co_return solved;
    // If a smooth model allows no step from here either, the start was not at fault.
    if (is_trap && !kinks_.exist() && status_ == Status::kStalled && !sqp.has_taken_step) break;
  }
  co_return false;
}

// Returns whether it ends at a solution that no other choice of sides, and no perturbation,
// improves on. Each better solution is tested in its turn.
Task<bool> Multistart::confirm_minimum(int limit) {
  double cost_scale = 0;
  for (int pattern = 0;;) {
    kept_.copy(solution());
    const bool on_kink = kinks_.cast_doubt_on_minimum();
    if (kinks_.prices_are_wrong()) {
      sqp.log.write(Fault{.is_jump = true});
      status_ = Status::kNotSmooth;
      co_return false;
    }
    if (on_kink) {
      std::copy_n(kinks_.sizes_of_doubt(), nlp_.problem.dims.nz(), sizes_);
    } else if (is_in_valley()) {
      measure_sizes(nlp_, solution(), sizes_);
    } else {
      co_return true;
    }
    const Test& test = is_in_valley() ? kInValley : kOnKink;
    const int other_sides = kinks_.count_other_sides();
    cost_scale = std::max(cost_scale, cost_scale_);

    bool replaced = false;
    for (int trial = 0; !replaced; ++trial) {
      if (trial == other_sides + Perturbation::kPatterns) co_return was_restarted_ = true;
      if (sqp.iterations >= limit) {
        status_ = Status::kMaxIterations;
        co_return false;
      }
      const double margin = sqp.iterates.uncertainty() + test.least_gain * cost_scale;
      const double aim = sqp.objective() - margin;
      if (trial < other_sides) {
        kinks_.take_other_sides(trial);
      } else {
        test.perturbation(pattern++).apply(nlp_, sizes_, solution().z);
      }
      replaced = co_await restart(aim, margin, limit);
    }
    if (status_ != Status::kSuccess) co_return false;
  }
}

// Solves from a changed solution. Records the result and returns true if its objective is below
// `aim`, which is `margin` below the kept solution's. Otherwise it returns to that solution.
Task<bool> Multistart::restart(double aim, double margin, int limit) {
  Status status = co_await sqp.run(kLocal, std::min(limit, sqp.iterations + kTrialIterations));
  const bool better = status == Status::kSuccess
                          ? sqp.objective() + sqp.iterates.uncertainty() < aim
                          : status != Status::kNotFinite && sqp.merit().value() < aim;
  // A strict minimum need only be as good as a valley.
  const bool breaks_tie = is_in_valley() && status == Status::kSuccess && !sqp.found_tie &&
                          sqp.objective() < aim + 2 * margin;
  if (!better && !breaks_tie) {
    restore_kept();
    co_return false;
  }
  if (status == Status::kMaxIterations) status = co_await sqp.run(kLocal, limit);
  record(status);
  co_return true;
}

Task<bool> Multistart::is_differentiable(const Inputs& chosen) {
  if (tie_ || nlp_.has_singular_slope(solution(), chosen)) co_return false;
  const bool regular = co_await sqp.regularity.has_derivatives(!options_.rti, !was_restarted_);
  co_return regular && !kinks_.spoil_derivatives(first_state_perturbed_);
}

// A loss on the outputs must stay finite, even in float32, or masking it would leave NaN in its
// gradient.
void Multistart::present_failure() {
  constexpr double kLargest = 1e15;
  Iterate& result = sqp.iterates.present;
  for (Table table : {result.z, result.lambda, result.y, result.slack[0], result.slack[1]}) {
    zero_where_not_finite(table);
    table.assign([=](int i) { return max(min(table[i], kLargest), -kLargest); });
  }
  const double objective = result.cost + std::exchange(result.penalty, 0);
  result.cost = std::isnan(objective) ? 0 : std::clamp(objective, -kLargest, kLargest);
}

}  // namespace diffmpc
