#include "nlp/sqp.hpp"

namespace diffmpc {
namespace {

constexpr double kDivergedVariable = 1e15, kDivergedCost = -1e30;
constexpr double kShortestStep = 1e-4;
// The interior strategy's tau, relative to the cost's forces, and how many values it takes.
constexpr double kFirstTau = 1e-3;
constexpr int kTauLevels = 2;
constexpr int kMaxFailedSearches = 5, kMaxEscapes = 2;
// The error that a QP may leave, relative to its step. The next iteration removes it.
constexpr double kQpAccuracy = 1e-4;

}  // namespace

Sqp::Sqp(Nlp& nlp, Backend& backend, const Options& options, Arena& arena)
    : iterates(nlp, options.tolerance, arena),
      nlp_(nlp),
      options_(options),
      qp_solver_(nlp.problem, nlp.system, backend, arena),
      step_(nlp.problem, arena),
      corrected_step_(nlp.problem, arena),
      curvature_(nlp, options.hessian),
      elastic_(nlp, iterates, options.tolerance),
      watchdog_(nlp.problem, arena),
      filter_(nlp),
      laws_(nlp, arena) {}

Task<Status> Sqp::run(Strategy strategy, int limit) {
  if (!begin(strategy)) co_return Status::kNotFinite;
  Task<Status> steps = options_.rti ? real_time_step() : iterate(limit);
  Status status = co_await steps;
  // The penalty may outgrow what the arithmetic can resolve before it reaches its limit.
  if (status == Status::kStalled && elastic_.is_futile()) status = Status::kInfeasible;
  if (elastic_.is_on()) elastic_.leave();
  co_return status;
}

bool Sqp::begin(Strategy strategy) {
  const bool direct = strategy == Strategy::kDirect;
  Iterate& start = iterates.present;
  elastic_.reset();
  curvature_.reset(!direct);
  objective_changed();
  failed_searches_ = escapes_ = tau_reductions_ = 0;
  logged_factorisations_ = nlp_.system.factorisations;
  iterates.error = {.absolute = kInfinity};
  if (!nlp_.evaluate(start) || !curvature_.linearise(start)) return false;

  iterates.tau = nlp_.tau();
  if (!direct && nlp_.limits.any_inequality) {
    iterates.tau = std::max(iterates.tau, kFirstTau * nlp_.scaling.typical_force(start.gradient));
  }
  if (!iterates.refresh()) return false;
  // Without dynamics there are no gaps to close, and a full step might only leave the guess's
  // basin.
  watchdog_.reset(direct && nlp_.problem.dims.stages > 1, iterates);
  write_log_line();
  return true;
}

Task<Status> Sqp::iterate(int limit) {
  while (true) {
    if (!lower_tau() && has_converged()) {
      const Verdict verdict = co_await conclude(iterations < limit);
      if (verdict) co_return *verdict;
    }
    if (iterations >= limit) co_return Status::kMaxIterations;
    if (largest(iterates.present.z) > kDivergedVariable || iterates.present.cost < kDivergedCost) {
      if (!stop_full_steps()) co_return Status::kUnbounded;
    }
    ++iterations;
    const Verdict failure = co_await find_step();
    if (!failure && take_full_step()) {
      review_step();
    } else if (!stop_full_steps()) {
      if (failure) co_return *failure;
      const bool moved = co_await search_line();
      failed_searches_ = moved ? 0 : failed_searches_ + 1;
      if (failed_searches_ > kMaxFailedSearches) co_return Status::kStalled;
      review_step();
    }
  }
}

Task<Status> Sqp::real_time_step() {
  ++iterations;
  const Verdict failure = co_await find_step();
  if (failure) co_return *failure;
  if (!iterates.try_step(step_, 1)) co_return Status::kNotFinite;
  iterates.accept(step_, 1);
  if (!iterates.confirm_roots()) co_return Status::kNotFinite;
  write_log_line();
  const bool violated = elastic_.is_on() ? elastic_.is_needed()
                                         : nlp_.problem.linear_quadratic &&
                                               iterates.error.immovable > options_.tolerance;
  co_return violated ? Status::kInfeasible : Status::kSuccess;
}

// Where rounding keeps the residual above its tolerance, the steps must have died down instead.
bool Sqp::has_converged() const {
  const double step = iterates.last_step.size;
  const bool settled =
      step <= options_.tolerance || (since_best_ >= 3 && step * step <= options_.tolerance);
  return iterates.error.relative <= 1 || (iterates.error.relaxed <= 1 && settled);
}

// Returns whether tau is still above the problem's own, or has only just reached it.
bool Sqp::lower_tau() {
  if (iterates.tau == nlp_.tau()) return false;
  const Iterates::Step step = iterates.last_step;
  if (has_converged() || (step.length == 1 && step.size < 0.3 && curvature_.damping < 1)) {
    iterates.tau =
        ++tau_reductions_ < kTauLevels ? std::max(nlp_.tau(), iterates.tau / 10) : nlp_.tau();
    iterates.refresh();
    objective_changed();
  }
  return true;
}

Task<Sqp::Verdict> Sqp::conclude(bool may_go_on) {
  if (!iterates.confirm_roots()) co_return Status::kNotFinite;
  if (!has_converged()) {
    objective_changed();
    co_return std::nullopt;
  }
  if (elastic_.is_on()) {
    if (!elastic_.is_needed()) {
      elastic_.leave();
    } else if (!elastic_.raise_penalty()) {
      co_return Status::kInfeasible;
    }
    objective_changed();
    co_return std::nullopt;
  }
  if (iterates.error.immovable > options_.tolerance) co_return Status::kInfeasible;
  if (known_minimum_) co_return Status::kSuccess;
  if (!curvature_.linearise_exactly(iterates.present)) co_return Status::kNotFinite;
  const bool minimum = co_await is_strict_minimum();
  if (minimum) co_return Status::kSuccess;

  // The curvature of a linear-quadratic problem is the same everywhere, but its active set is not.
  const bool hopeless = nlp_.problem.linear_quadratic && !nlp_.limits.any_inequality;
  if (hopeless || !may_go_on || escapes_ == kMaxEscapes || !iterates.perturb(escapes_++)) {
    co_return Status::kNotAMinimum;
  }
  watchdog_.reset(false, iterates);  // full steps would lead straight back
  curvature_.prefer_exact();
  objective_changed();
  co_return std::nullopt;
}

// The last QP's pivots will do for the solution's, if they are those of the exact Hessian and are
// large beside what its step can have changed.
bool Sqp::last_qp_shows_minimum() const {
  if (!curvature_.is_exact() || curvature_.damping > 0 || iterates.last_step.length < 1 ||
      elastic_.is_on() || !qp_solver_.factors_match_solution) {
    return false;
  }
  // A row that was held with next to no force may hide a way down.
  Vec weak{};
  for (int i = 0; iterates.smoothing() == 0 && i < step_.rows.blocks; ++i) {
    const Vec push = abs(iterates.present.y[i]) * nlp_.scaling.compliance[i];
    const Vec held = qp_solver_.active_set()[i] * (1 - nlp_.limits.equality[i]);
    weak += only(push <= options_.tolerance, abs(held));
  }
  if (sum_of(weak) > 0) return false;
  if (nlp_.problem.linear_quadratic) return true;
  const Iterate &now = iterates.present, &before = iterates.trial;
  Vec y_change{};
  for (int i = 0; i < now.y.blocks; ++i) y_change = max(abs(now.y[i] - before.y[i]), y_change);
  const double* const metric = nlp_.scaling.metric;
  const double usual_pivot = *std::max_element(metric, metric + std::max(1, nlp_.problem.dims.nu));
  const double allowed = 0.05 * std::min(1.0, nlp_.system.smallest_pivot / usual_pivot);
  return 10 * iterates.last_step.size <= allowed &&
         largest(step_.lambda) + max_of(y_change) <=
             allowed * (largest(now.lambda) + largest(now.y));
}

Task<bool> Sqp::is_strict_minimum() {
  laws_.set(iterates.present, iterates.tau, options_.tolerance, true);
  nlp_.system.gradient.fill(0);
  nlp_.system.defect.fill(0);
  for (int rung = 0; rung < laws_.rungs(); ++rung) {
    laws_.choose_stiffness(rung);
    const bool definite = co_await nlp_.system.factorise_and_solve(laws_.stiffness, 0, false);
    if (definite) co_return true;
  }
  co_return false;
}

Qp Sqp::qp() const {
  const Iterate& at = iterates.present;
  const bool last = nlp_.problem.linear_quadratic || options_.rti;
  return {nlp_.matrices,
          nlp_.scaling,
          nlp_.limits,
          at.stationarity,
          at.defect,
          at.gap,
          at.mu,
          at.slack,
          at.y,
          iterates.tau,
          curvature_.damping,
          options_.tolerance / 10,
          last ? 0 : kQpAccuracy};
}

Task<Sqp::Verdict> Sqp::find_step() {
  const Iterate& at = iterates.present;
  curvature_.begin_step();
  if (!curvature_.linearise(at)) co_return Status::kNotFinite;
  while (true) {
    const Qp subproblem = qp();
    const QpStatus status = co_await qp_solver_.solve(subproblem, step_);
    if (status == QpStatus::kSolved) co_return std::nullopt;
    const bool undamped_only = watchdog_.is_active() && status != QpStatus::kInfeasible;
    if (undamped_only && curvature_.fall_back_to_gauss_newton(at)) continue;
    if (watchdog_.has_strayed()) co_return Status::kStalled;
    if (status == QpStatus::kInfeasible && nlp_.limits.may_conflict) {
      elastic_.enter(false);
      objective_changed();
    } else if (status != QpStatus::kIndefinite && elastic_.is_futile()) {
      co_return Status::kStalled;  // damping cannot help
    } else if (!curvature_.damp_more(at)) {
      co_return Status::kStalled;
    }
  }
}

bool Sqp::take_full_step() {
  if (!watchdog_.is_active() || curvature_.damping > 0 || elastic_.is_on()) return false;
  if (!iterates.try_step(step_, 1)) return false;
  iterates.accept(step_, 1);
  return watchdog_.approves(iterates);
}

// Returns whether that took the solver back to an earlier iterate.
bool Sqp::stop_full_steps() {
  if (!watchdog_.retreat(iterates.present)) return false;
  curvature_.reset(false);
  nlp_.evaluate(iterates.present);
  curvature_.linearise(iterates.present);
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
  const double best = std::min(best_error_, iterates.error.absolute);
  return error.absolute <= best / 10 || error.relaxed <= 1;
}

Task<bool> Sqp::search_line() {
  filter_.begin(iterates.present, step_, iterates.smoothing());
  for (double length = 1; length > kShortestStep; length *= length > 0.1 ? 0.5 : 0.25) {
    if (!iterates.try_step(step_, length)) continue;
    if (is_acceptable(length)) {
      iterates.accept(step_, length);
      co_return true;
    }
    if (length < 1 || !filter_.made_less_feasible()) continue;

    // The second-order correction: the same QP, shifted by what the linearisation missed.
    Qp shifted = qp();
    shifted.defect = iterates.trial.defect;
    shifted.defect.add(1, iterates.present.defect);
    shifted.gap = iterates.trial.gap;
    for (int s = 0; s < 2; ++s) shifted.gap[s].add(kSign[s], step_.rows);
    const QpStatus status = co_await qp_solver_.solve_nearby(shifted, corrected_step_);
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
  known_minimum_ = last_qp_shows_minimum();
  since_best_ = iterates.error.absolute < 0.9 * best_error_ ? 0 : since_best_ + 1;
  best_error_ = std::min(best_error_, iterates.error.absolute);
  // There is no restoration phase, so entries that block the way are dropped.
  if (step.length < 0.02) filter_.forget();
  curvature_.end_step(step, watchdog_.is_active());

  if (!elastic_.is_on() && step.length < 0.01 && elastic_.could_help()) {
    elastic_.enter(true);
    curvature_.prefer_exact();
    return objective_changed();
  }
  if (!elastic_.is_on() || step.length == 0) return;
  const bool stuck =
      step.size < 1e-2 && std::fabs(filter_.promised_decrease()) < 1e-3 * iterates.present.penalty;
  if (step.length == 1 && elastic_.may_leave()) {
    elastic_.leave();
    objective_changed();
  } else if (stuck && elastic_.is_needed() && elastic_.raise_penalty()) {
    objective_changed();
  }
}

void Sqp::objective_changed() {
  filter_.reset();
  best_error_ = kInfinity;
  since_best_ = 0;
  known_minimum_ = false;
}

void Sqp::write_log_line() {
  const Iterate& at = iterates.present;
  const std::uint64_t factorisations = nlp_.system.factorisations;
  log.write({double(iterations), at.cost + at.penalty, iterates.error.absolute,
             iterates.error.infeasibility, iterates.last_step.length, curvature_.damping,
             double(curvature_.is_exact()), elastic_.penalty,
             double(factorisations - std::exchange(logged_factorisations_, factorisations))});
}

}  // namespace diffmpc
