#include "nlp/sqp.hpp"

#include "qp/augmented_rows.hpp"

namespace diffmpc {
namespace {

// The line search halves its length, quarters it from kShortStep on, and fails at kShortestStep.
constexpr double kBacktracking = 0.5, kShortStep = 0.1, kFastBacktracking = 0.25;
constexpr double kShortestStep = 1e-4;
// A full step passes without the filter if  KKT error <= best error / kDecisiveGain.
constexpr double kDecisiveGain = 10;
// There is no restoration phase. Instead, a step of  length < kBlockedByFilter  empties the filter,
// and one of  length < kBlockedByRows  starts the elastic mode if rows are at fault.
constexpr double kBlockedByFilter = 0.02, kBlockedByRows = 0.01;
// The elastic mode is stuck, and raises its penalty, if a step has  size < kStuckSize  and
// |promised decrease| < kStuckDecrease * the slacks' penalty.
constexpr double kStuckSize = 1e-2, kStuckDecrease = 1e-3;
// The interior strategy's tau, as a share of the cost scale, and how many values it takes.
constexpr double kFirstTau = 1e-3;
constexpr int kTauLevels = 2;
// It falls by kTauDecrease once its problem is roughly solved: after a full step with
// size < kRoughlySolved  and  damping < kLightDamping.
constexpr double kTauDecrease = 10, kRoughlySolved = 0.3, kLightDamping = 1;
// Line searches that may fail in a row, each with more damping, and moves away from a saddle.
constexpr int kMaxFailedSearches = 5, kMaxEscapes = 2;
// A step that shortens a time too fast is damped so often. After that, the constraints demand it.
constexpr int kMaxShorteningRetries = 6;
// In units: the defects of an iterate that is on the dynamics, and the violations of a nearly
// feasible one.
constexpr double kOnDynamics = 1e-6, kNearlyFeasible = 1e-4;

}  // namespace

Sqp::Sqp(Nlp& nlp, Backend& backend, const Options& options, Arena& arena)
    : iterates(nlp, options.tolerance, arena),
      regularity(nlp, iterates, arena),
      nlp_(nlp),
      options_(options),
      subproblem_(nlp, iterates, backend, options, arena),
      step_(nlp.problem, arena),
      corrected_step_(nlp.problem, arena),
      hessian_(nlp, options.hessian),
      linear_cost_(nlp, options, hessian_, arena),
      elastic_(nlp, iterates, arena),
      watchdog_(nlp.problem, arena),
      filter_(nlp, iterates.units),
      projected_search_(nlp, iterates, filter_, arena),
      progress_(nlp.problem, iterates, arena),
      stall_(nlp, iterates, filter_, arena) {}

Task<Status> Sqp::run(Strategy strategy, int limit) {
  Status status = Status::kNotFinite;
  const bool begun = begin(strategy);
  write_log_line();
  if (begun) {
    Task<Status> steps = options_.rti ? real_time_step() : iterate(limit);
    status = co_await steps;
  }
  if (status == Status::kNotFinite && log.is_open()) {
    // Only a real-time step fails at its trial, since it cannot be shortened.
    if (!begun || !options_.rti) iterates.trial.copy(iterates.present);
    log.write(find_model_fault(nlp_, iterates.trial));
  }
  // The penalty may outgrow what the arithmetic can resolve before it reaches its limit.
  const bool is_held_up = status == Status::kStalled || status == Status::kNotSmooth;
  if (is_held_up && elastic_.is_futile()) status = Status::kInfeasible;
  if (status == Status::kStalled && stall_.is_possible() && stall_.blocks(step_)) {
    status = Status::kNotSmooth;
  }
  if (status == Status::kNotSmooth) {
    if (log.is_open()) log.write(stall_.culprit(step_));
    stall_.copy_best_to(iterates.present);
    nlp_.evaluate(iterates.present);
    iterates.refresh();
  }
  if (elastic_.is_on()) elastic_.leave();
  co_return status;
}

bool Sqp::begin(Strategy strategy) {
  strategy_ = strategy;
  const bool interior = strategy == Strategy::kInterior;
  Iterate& start = iterates.present;
  elastic_.reset();
  subproblem_.reset();
  hessian_.reset(interior);
  found_tie = has_taken_step = has_renewed_units_ = false;
  regularity.reset();
  objective_changed();
  failed_searches_ = escapes_ = tau_reductions_ = 0;
  logged_factorisations_ = nlp_.system.factorisations;
  iterates.error = {.absolute = kInfinity, .infeasibility = kInfinity};
  iterates.last_step = {};
  if (!nlp_.evaluate(start) || !hessian_.linearise(start)) return false;
  if (!linear_cost_.prepare_start(start)) return false;
  iterates.choose_units();
  progress_.begin();
  iterates.tau = nlp_.tau();
  if (interior && nlp_.limits.any_inequality) {
    iterates.tau = std::max(iterates.tau, kFirstTau * iterates.units.cost_scale);
  }
  if (!iterates.refresh()) return false;
  if (stall_.is_possible()) {
    stall_.begin();
    step_.z.fill(0);
  }
  // Without dynamics there are no gaps to close, and a full step might only leave the guess's
  // basin.
  watchdog_.reset(strategy == Strategy::kDirect && nlp_.problem.dims.stages > 1, iterates);
  return true;
}

Task<Status> Sqp::iterate(int limit) {
  while (true) {
    if (may_be_held_up_by_rounding(limit)) iterates.allow_for_rounding();
    if (!lower_tau() && progress_.has_converged()) {
      const Verdict verdict = co_await conclude(iterations < limit);
      if (verdict) co_return *verdict;
    }
    if (iterations >= limit) co_return Status::kMaxIterations;
    if (progress_.has_diverged() && !stop_full_steps()) co_return Status::kUnbounded;
    ++iterations;
    const Verdict failure = co_await find_step();
    bool projected = ill_conditioned_ && !failure;
    if (projected) projected = co_await search_along_dynamics();
    if (projected || (!failure && take_full_step())) {
      review_step();
    } else if (!stop_full_steps()) {
      if (failure) co_return *failure;
      const bool moved = co_await search_line();
      failed_searches_ = moved ? 0 : failed_searches_ + 1;
      if (failed_searches_ > kMaxFailedSearches) co_return Status::kStalled;
      review_step();
    }
    if (is_stalled_at_kink()) co_return Status::kNotSmooth;
  }
}

bool Sqp::is_stalled_at_kink() {
  return stall_.is_possible() && stall_.record_step(!watchdog_.is_active()) &&
         !progress_.has_converged() && stall_.blocks(step_);
}

Task<Status> Sqp::real_time_step() {
  ++iterations;
  const Verdict failure = co_await find_step();
  if (failure) co_return *failure;
  if (!iterates.try_step(step_, 1)) co_return Status::kNotFinite;
  iterates.accept(step_, 1);
  if (!iterates.confirm_roots()) co_return Status::kNotFinite;
  write_log_line();
  const bool violated = elastic_.is_on()
                            ? elastic_.is_needed()
                            : nlp_.problem.linear_quadratic && iterates.breaks_immovable_row();
  co_return violated ? Status::kInfeasible : Status::kSuccess;
}

// Small variables have small tolerances, which the rounding of a model's constants may not allow.
bool Sqp::may_be_held_up_by_rounding(int limit) const {
  return iterates.error.absolute <= options_.tolerance && !progress_.has_converged() &&
         (progress_.stagnates() || iterations >= limit);
}

// Returns whether tau is still above the problem's own, or has only just reached it.
bool Sqp::lower_tau() {
  if (iterates.tau == nlp_.tau()) return false;
  const Iterates::Step step = iterates.last_step;
  if (progress_.has_converged() ||
      (step.length == 1 && step.size < kRoughlySolved && hessian_.damping < kLightDamping)) {
    iterates.tau = ++tau_reductions_ < kTauLevels
                       ? std::max(nlp_.tau(), iterates.tau / kTauDecrease)
                       : nlp_.tau();
    iterates.refresh();
    objective_changed();
  }
  return true;
}

Task<Sqp::Verdict> Sqp::conclude(bool may_go_on) {
  if (!iterates.confirm_roots()) co_return Status::kNotFinite;
  if (!progress_.has_converged()) {
    objective_changed();
    co_return std::nullopt;
  }
  if (elastic_.is_on()) {
    if (elastic_.is_needed()) {
      objective_changed();
      co_return elastic_.raise_penalty() ? Verdict() : Status::kInfeasible;
    }
    const Iterates::Step step = iterates.last_step;
    elastic_.leave();
    iterates.last_step = step;
    if (!progress_.has_converged()) {
      objective_changed();
      co_return std::nullopt;
    }
  }
  if (iterates.breaks_immovable_row()) co_return Status::kInfeasible;
  if (!known_minimum_) {
    if (!hessian_.linearise_exactly(iterates.present)) co_return Status::kNotFinite;
    // The tolerances came from the last point's curvature, which may have been far larger.
    iterates.measure_error();
    if (!progress_.has_converged()) co_return std::nullopt;
  }
  const Regularity::Kind kind = co_await regularity.classify(known_minimum_, filter_);
  found_tie = kind == Regularity::Kind::kTie;
  if (kind != Regularity::Kind::kNoMinimum) co_return Status::kSuccess;

  // The curvature of a linear-quadratic problem is the same everywhere, but its active set is not.
  const bool hopeless =
      nlp_.problem.linear_quadratic && !nlp_.limits.any_inequality && !nlp_.problem.has_kinks;
  if (hopeless || !may_go_on || escapes_ == kMaxEscapes || !iterates.perturb(escapes_++)) {
    co_return Status::kNotAMinimum;
  }
  watchdog_.reset(false, iterates);  // full steps would lead straight back
  hessian_.prefer_exact();
  objective_changed();
  co_return std::nullopt;
}

Task<Sqp::Verdict> Sqp::find_step() {
  const Iterate& at = iterates.present;
  hessian_.begin_step();
  if (!hessian_.linearise(at)) co_return Status::kNotFinite;
  ill_conditioned_ = is_ill_conditioned();
  for (int retries = strategy_ == Strategy::kShortening ? kMaxShorteningRetries : 0;;) {
    const QpStatus status = co_await subproblem_.solve(hessian_.damping, ill_conditioned_, step_);
    if (status == QpStatus::kSolved) {
      const bool again = retries-- > 0 && linear_cost_.shortens_too_fast(at, step_);
      if (again && hessian_.damp_more(at)) continue;
      co_return std::nullopt;
    }
    const bool undamped_only = watchdog_.is_active() && status != QpStatus::kInfeasible;
    if (undamped_only && hessian_.fall_back_to_gauss_newton(at)) continue;
    if (watchdog_.has_strayed()) co_return Status::kStalled;
    if (status == QpStatus::kInfeasible && nlp_.limits.may_conflict) {
      enter_elastic_mode(false);
    } else if (status != QpStatus::kIndefinite && elastic_.is_futile()) {
      co_return Status::kStalled;  // damping cannot help
    } else if (!hessian_.damp_more(at)) {
      co_return Status::kStalled;
    }
  }
}

void Sqp::enter_elastic_mode(bool for_good) {
  elastic_.enter(for_good, linear_cost_.prepare_elastic_mode());
  objective_changed();
}

bool Sqp::take_full_step() {
  if (!watchdog_.is_active() || hessian_.damping > 0 || elastic_.is_on()) return false;
  if (!iterates.try_step(step_, 1)) return false;
  iterates.accept(step_, 1);
  return watchdog_.approves(iterates);
}

// Returns whether that took the solver back to an earlier iterate.
bool Sqp::stop_full_steps() {
  if (!watchdog_.retreat(iterates.present)) return false;
  // Across kinks the KKT error jumps, so it says little of which iterate is safe.
  if (nlp_.problem.has_kinks || nlp_.problem.has_bends) stall_.copy_best_to(iterates.present);
  hessian_.reset(false);
  nlp_.evaluate(iterates.present);
  hessian_.linearise(iterates.present);
  iterates.refresh();
  objective_changed();
  write_log_line();
  return true;
}

// Near a solution the filter can refuse good steps, whose gain is lost in curvature or rounding.
bool Sqp::is_acceptable(double length) {
  if (filter_.accepts(iterates.trial, length)) return true;
  if (length < 1) return false;
  const KktError error = iterates.error_at(iterates.trial);
  const double best = std::min(progress_.best_error(), iterates.error.scaled);
  return error.scaled <= best / kDecisiveGain || error.relaxed <= 1;
}

bool Sqp::is_nearly_feasible() const {
  return iterates.units.largest_defect(nlp_, iterates.present) <= kNearlyFeasible &&
         elastic_.largest_violation() <= kNearlyFeasible;
}

// Nearly dependent rows show where the iterate is all but feasible, and either the multipliers are
// huge or the last violations will not go. A linear cost can be as hard: along a valley, a step
// gains less than its defects cost.
bool Sqp::is_ill_conditioned() const {
  const Iterate& at = iterates.present;
  const Units& units = iterates.units;
  if (nlp_.problem.piecewise_quadratic || options_.rti ||
      !(nlp_.limits.may_conflict || elastic_.is_on()) ||
      units.largest_defect(nlp_, at) > kOnDynamics ||
      elastic_.largest_violation() > kNearlyFeasible) {
    return false;
  }
  const bool stagnates = progress_.stagnates() && progress_.best_error() < kNearlyFeasible &&
                         !elastic_.is_on() && (elastic_.could_help() || linear_cost_.applies());
  return stagnates ||
         squared_dual_norm(nlp_, at.lambda, at.y) > kHugeMultipliers * units.cost_scale;
}

Task<bool> Sqp::search_along_dynamics() {
  const bool moved = co_await projected_search_.run(step_);
  subproblem_.forget_factors();
  hessian_.invalidate();
  if (moved) {
    watchdog_.reset(false, iterates);
  } else {
    hessian_.linearise(iterates.present);
  }
  co_return moved;
}

Task<bool> Sqp::search_line() {
  filter_.begin(iterates.present, step_, iterates.smoothing());
  for (double length = 1; length > kShortestStep;
       length *= length > kShortStep ? kBacktracking : kFastBacktracking) {
    if (!iterates.try_step(step_, length)) continue;
    if (is_acceptable(length)) {
      iterates.accept(step_, length);
      co_return true;
    }
    if (length < 1 || !filter_.made_less_feasible()) continue;

    const QpStatus status = co_await subproblem_.correct(step_, corrected_step_);
    if (status == QpStatus::kSolved && iterates.try_step(corrected_step_, 1) && is_acceptable(1)) {
      std::swap(step_, corrected_step_);
      iterates.accept(step_, 1);
      co_return true;
    }
  }
  iterates.last_step.length = 0;
  co_return false;
}

void Sqp::review_step() {
  const Iterates::Step step = iterates.last_step;
  write_log_line();
  has_taken_step |= step.length > 0;
  known_minimum_ = step.length == 1 && hessian_.is_exact() && hessian_.damping == 0 &&
                   !elastic_.is_on() && subproblem_.shows_minimum(step_);
  progress_.record();
  if (step.length < kBlockedByFilter) filter_.forget();
  hessian_.end_step(step, watchdog_.is_active());

  if (!watchdog_.is_active() && needs_new_units()) {
    iterates.choose_units();
    iterates.refresh();
    return objective_changed();
  }
  if (!elastic_.is_on() && step.length < kBlockedByRows && elastic_.could_help()) {
    hessian_.prefer_exact();
    return enter_elastic_mode(true);
  }
  if (!elastic_.is_on() || step.length == 0 || ill_conditioned_) return;
  const bool stuck = step.size < kStuckSize && std::fabs(filter_.promised_decrease()) <
                                                   kStuckDecrease * iterates.present.penalty;
  if (step.length == 1 && elastic_.may_leave() && !progress_.has_converged()) {
    elastic_.leave();
    objective_changed();
  } else if (stuck && elastic_.is_needed() && elastic_.raise_penalty()) {
    objective_changed();
  }
}

// With a linear cost, the units come from how the states respond at the start. While a time is
// short they hardly do, and their defects would seem negligible for the rest of the solve.
bool Sqp::needs_new_units() {
  const bool has_settled = !has_renewed_units_ && linear_cost_.applies() && !elastic_.is_on() &&
                           progress_.stagnates() && is_nearly_feasible();
  has_renewed_units_ |= has_settled;
  return has_settled || iterates.has_outgrown_units();
}

void Sqp::objective_changed() {
  filter_.reset();
  progress_.reset();
  known_minimum_ = false;
}

void Sqp::write_log_line() {
  const Iterate& at = iterates.present;
  const std::uint64_t factorisations = nlp_.system.factorisations;
  log.write(LogLine{.number = double(iterations),
                    .cost = at.cost + at.penalty,
                    .residual = iterates.error.absolute,
                    .infeasibility = iterates.error.infeasibility,
                    .step = iterates.last_step.length,
                    .damping = hessian_.damping,
                    .exact = double(hessian_.is_exact()),
                    .penalty = elastic_.penalty,
                    .factorisations = double(
                        factorisations - std::exchange(logged_factorisations_, factorisations))});
}

}  // namespace diffmpc
