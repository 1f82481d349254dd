#include "nlp/sqp.hpp"

#include "tune.hpp"

namespace diffmpc {
namespace {

constexpr double kDiverged = 1e15;
constexpr double kMaxDamping = 1e12;
constexpr double kPenaltyGrowth = 100, kPenaltyRange = 1e8;
constexpr int kMaxEscapes = 2;

}  // namespace

Sqp::Sqp(Nlp& nlp, Backend& backend, const Options& options, Arena& arena)
    : iterate(nlp.problem, arena),
      nlp_(nlp),
      options_(options),
      qp_solver_(nlp.problem, nlp.system, backend, arena),
      filter_(nlp),
      laws_(nlp, arena),
      trial_(nlp.problem, arena),
      fallback_(nlp.problem, arena),
      checkpoint_(nlp.problem, arena),
      step_(nlp.problem, arena),
      corrected_(nlp.problem, arena) {}

void Sqp::start_cold() {
  const Problem& problem = nlp_.problem;
  for (Table table : {iterate.z, iterate.lambda}) table.fill(0);
  for (int s : {0, 1}) {
    iterate.mu[s].fill(0);
    iterate.slack[s].fill(0);
  }
  for (const Segment& segment : problem.segments) {
    for (int i = 0; i < segment.nx; ++i) {
      std::fill_n(iterate.z.row(problem.dims.nu + i) + segment.first, segment.count,
                  nlp_.evaluator.inputs.x0.data[i]);
    }
  }
}

void Sqp::start_warm() {
  const Problem& problem = nlp_.problem;
  for (int i = 0; i < problem.segments[0].nx; ++i) {
    iterate.z.at(problem.dims.nu + i, 0) = nlp_.evaluator.inputs.x0.data[i];
  }
  const Limits& limits = nlp_.limits;
  for (int s : {0, 1}) {
    iterate.mu[s].assign([&](int i) {
      const Mask counts = (abs(limits.bound[s][i]) < kInfinity) & (limits.movable[i] + limits.soft[i] > 0);
      return only(counts, max(kSign[s] * iterate.y[i], 0));
    });
    iterate.slack[s].fill(0);
  }
}

bool Sqp::begin_run(Hessian hessian, double tau, int budget) {
  if (run_.penalty > 0) nlp_.set_elastic(0);
  run_ = Run{.last_iteration = iterations + budget, .tau = tau, .hessian = hessian};
  run_.exact = hessian == Hessian::kExact || nlp_.problem.gauss_newton_is_exact;
  filter_.reset();
  error_.absolute = kInfinity;
  if (!nlp_.evaluate(iterate)) return false;
  if (nlp_.limits.any_soft) set_penalty(0);
  if (!linearise()) return false;
  move_inside();
  error_ = kkt_error(nlp_, iterate, tau, options_.tolerance);
  write_log_line();
  run_.bold = nlp_.problem.dims.stages > 1 && TUNE(BOLD, 1);
  run_.checkpoint_error = error_.absolute;
  if (TUNE(RESTART, 0)) checkpoint_.copy(iterate);
  return true;
}

Task<Status> Sqp::solve(bool guessed) {
  iterations = 0;
  logged_factorisations_ = nlp_.system.factorisations;
  error_ = {.absolute = kInfinity};
  run_.penalty = 0;
  Status status = Status::kNotFinite;
  if (const std::optional<Status> refusal = nlp_.begin()) {
    start_cold();
    iterate.y.fill(0);
    iterate.cost = iterate.penalty = 0;
    status = *refusal;
  } else {
    double warm_residual = kInfinity;
    if (guessed && all_finite(iterate.z) && all_finite(iterate.lambda) && all_finite(iterate.y)) {
      start_warm();
      if (begin_run(options_.hessian, nlp_.tau(), options_.max_iterations)) {
        if (options_.rti) status = co_await real_time_step();
        else status = co_await run();
        if (status != Status::kSuccess) fallback_.copy(iterate);
        warm_residual = error_.absolute;
      }
    }
    if (status != Status::kSuccess) {
      const Status warm_status = status;
      const int limit = iterations + options_.max_iterations;
      start_cold();
      status = Status::kNotFinite;
      if (begin_run(options_.hessian, nlp_.tau(), TUNE(BUDGET, 1.0) * options_.max_iterations)) {
        if (options_.rti) status = co_await real_time_step();
        else status = co_await run();
      }
      (void)limit;
      if (status != Status::kSuccess && warm_residual < error_.absolute) {
        iterate.copy(fallback_);
        nlp_.evaluate(iterate);
        error_.absolute = warm_residual;
        status = warm_status;
      }
    }
  }
  if (status != Status::kSuccess) {
    if (run_.penalty > 0) set_penalty(0);
    // Finite outputs let a loss be masked without NaN getting into its gradient.
    for (Table table : {iterate.z, iterate.lambda, iterate.y, iterate.slack[0], iterate.slack[1]}) {
      zero_where_not_finite(table);
    }
    if (!std::isfinite(iterate.cost + iterate.penalty)) iterate.cost = iterate.penalty = 0;
  }
  residual = std::max(error_.absolute, error_.immovable);
  co_return status;
}

Task<Status> Sqp::run() {
  while (true) {
    if (has_converged()) {
      const std::optional<Status> status = co_await conclude();
      if (status) co_return *status;
      if (has_converged() && run_.penalty == 0) continue;
    }
    if (iterations >= run_.last_iteration) co_return Status::kMaxIterations;
    if (largest(iterate.z) > kDiverged) co_return Status::kUnbounded;
    ++iterations;
    const std::optional<Status> failure = co_await find_step();
    if (failure && !(run_.bold && run_.unproven > 0)) co_return *failure;
    if (failure) run_.damping = 1;
    const bool moved = co_await search_line();
    if (!moved && ++run_.failures > 5) co_return Status::kStalled;
    plan_next_step();
    write_log_line();
  }
}

Task<Status> Sqp::real_time_step() {
  ++iterations;
  const std::optional<Status> failure = co_await find_step();
  if (failure) co_return *failure;
  if (run_.penalty > 0) co_return Status::kInfeasible;
  if (!try_step(step_, 1)) co_return Status::kNotFinite;
  accept_trial(step_, 1);
  write_log_line();
  co_return Status::kSuccess;
}

bool Sqp::has_converged() const {
  if (error_.relative <= 1) return true;
  const bool settled = run_.step_size <= options_.tolerance || run_.since_best >= 3;
  return error_.relaxed <= 1 && settled && run_.step_size <= std::sqrt(options_.tolerance);
}

Task<std::optional<Status>> Sqp::conclude() {
  if (run_.penalty > 0) {
    if (!needs_elastic_slack()) {
      set_penalty(0);
    } else if (run_.penalty >= kPenaltyRange * run_.first_penalty) {
      co_return Status::kInfeasible;
    } else {
      set_penalty(run_.penalty * kPenaltyGrowth);
    }
    co_return std::nullopt;
  }
  if (error_.immovable > options_.tolerance) co_return Status::kInfeasible;
  if (run_.known_minimum) co_return Status::kSuccess;

  if (!(run_.share == 1 && run_.linearised) && !nlp_.linearise(iterate, true)) co_return Status::kNotFinite;
  run_.linearised = false;
  laws_.set(iterate, run_.tau, options_.tolerance);
  for (int rung = 0; rung < laws_.rungs(); ++rung) {
    laws_.choose_stiffness(rung);
    nlp_.system.gradient.fill(0);
    nlp_.system.defect.fill(0);
    const bool definite = co_await nlp_.system.factorise_and_solve(laws_.stiffness, 0, false);
    if (definite) co_return Status::kSuccess;
  }
  if (run_.escapes++ < kMaxEscapes && iterations < run_.last_iteration && perturb()) co_return std::nullopt;
  co_return Status::kNotAMinimum;
}

// Newton's method keeps a symmetric start symmetric. A nudge lets negative curvature take over.
bool Sqp::perturb() {
  const Problem& problem = nlp_.problem;
  std::uint64_t random = run_.escapes;
  trial_.copy(iterate);
  for (const Segment& segment : problem.segments) {
    for (int j = 0; j < segment.nu; ++j) {
      for (int k = segment.first; k < segment.first + segment.count; ++k) {
        random = random * 6364136223846793005 + 1442695040888963407;
        const double uniform = 0.5 + double(random >> 11) * 0x1p-53;
        trial_.z.at(j, k) += (run_.escapes == 1 ? 0.01 : -0.1) * uniform * (1 + std::fabs(trial_.z.at(j, k)));
      }
    }
  }
  if (!nlp_.evaluate(trial_)) return false;
  std::swap(iterate, trial_);
  error_ = kkt_error(nlp_, iterate, run_.tau, options_.tolerance);
  run_.exact = run_.hessian != Hessian::kGaussNewton;
  run_.step_size = run_.best_error = kInfinity;
  return true;
}

// Also puts every slack at its row's violation.
void Sqp::set_penalty(double penalty) {
  if (penalty != run_.penalty) nlp_.set_elastic(penalty);
  run_.penalty = penalty;
  const Limits& limits = nlp_.limits;
  for (int s : {0, 1}) {
    for (int i = 0; i < iterate.y.blocks; ++i) {
      const Mask soft = limits.soft[i] > 0;
      const Vec slack = iterate.slack[s][i] = only(soft, max(-iterate.gap[s][i], 0));
      const Vec most = limits.l1[i] + limits.l2[i] * slack;
      iterate.mu[s][i] = soft ? min(iterate.mu[s][i], most) : iterate.mu[s][i];
    }
  }
  nlp_.evaluate(iterate);
  if (run_.linearised || iterations > 0) {
 move_inside();
 error_ = kkt_error(nlp_, iterate, run_.tau, options_.tolerance); }
  run_.best_error = run_.step_size = kInfinity;
  run_.known_minimum = false;
  filter_.reset();
}

bool Sqp::needs_elastic_slack() const {
  Vec worst{};
  for (int s : {0, 1}) {
    for (int i = 0; i < iterate.y.blocks; ++i) {
      const Mask pressed = iterate.mu[s][i] > 0.9 * run_.penalty;
      worst = max(only(pressed & (nlp_.stated_soft[i] == 0), iterate.slack[s][i]), worst);
    }
  }
  return max_of(worst) > options_.tolerance / 2;
}

bool Sqp::linearise() {
  if (run_.linearised) return true;
  run_.share = run_.exact;
  if (!nlp_.linearise(iterate, run_.exact)) {
    // Infinite curvature, as of |u|^1.5 at zero, need not stop the step.
    if (!nlp_.drop_infinite_curvature(iterate)) return false;
    run_.share = 0;
  }
  return run_.linearised = true;
}

// Gives the barrier terms a value at an iterate that no QP has produced.
void Sqp::move_inside() {
  if (smoothing() == 0) return;
  const Limits& limits = nlp_.limits;
  for (int s : {0, 1}) {
    for (int i = 0; i < iterate.y.blocks; ++i) {
      const Vec reach = sqrt(run_.tau * nlp_.scaling.compliance[i]);
      auto inside = [&](Vec dual) { return min(run_.tau / dual, reach); };
      const Vec mu = iterate.mu[s][i], slack = iterate.slack[s][i];
      const Mask soft = (limits.soft[i] > 0) & (iterate.gap[s][i] < kInfinity);
      iterate.interior[s][i] = inside(mu);
      iterate.slack[s][i] = only(soft, max(inside(max(limits.l1[i] - mu, 0)), slack + only(slack > 0, inside(mu))));
    }
  }
  if (limits.any_soft) nlp_.evaluate(iterate);
}

Qp Sqp::qp() const {
  const bool last = nlp_.problem.linear_quadratic || options_.rti;
  return {nlp_.matrices,
          nlp_.scaling,
          nlp_.limits,
          iterate.stationarity,
          iterate.defect,
          iterate.gap,
          iterate.mu,
          iterate.slack,
          iterate.y,
          run_.tau,
          run_.damping,
          options_.tolerance / 10,
          last ? 0 : TUNE(ACC, 1e-4)};
}

Task<std::optional<Status>> Sqp::find_step() {
  run_.damping = run_.floor_damping;
  for (int attempt = 0; attempt < 40 && run_.damping < kMaxDamping; ++attempt) {
    if (!linearise()) co_return Status::kNotFinite;
    const Qp subproblem = qp();
    const QpStatus status = co_await qp_solver_.solve(subproblem, step_);
    if (TUNE(V, 0)) std::printf("  qp status %d exact %d damping %.1e penalty %.1e\n", int(status), run_.exact, run_.damping, run_.penalty);
    if (status == QpStatus::kSolved) {
      if (run_.damping > run_.floor_damping) run_.last_damping = run_.damping;
      co_return std::nullopt;
    }
    const bool can_weaken = run_.share > 0 && !nlp_.problem.gauss_newton_is_exact;
    if (run_.bold && run_.unproven > 0 && !can_weaken) break;
    if (status == QpStatus::kInfeasible && run_.penalty == 0) {
      if (run_.first_penalty == 0) {
        const double* curvature = nlp_.scaling.curvature;
        run_.first_penalty = TUNE(PENALTY, 10) * std::max(largest(iterate.gradient), *std::max_element(curvature, curvature + nlp_.problem.dims.nz()));
      }
      set_penalty(run_.first_penalty);
    } else if (can_weaken && (run_.bold || run_.damping >= TUNE(WEAKEN, 1e30))) {
      const double share = run_.bold || run_.share < TUNE(MINSHARE, 0.3) ? 0 : 0.5;
      run_.share *= share;
      if (run_.bold) run_.wait = run_.exact_failures++;
      if (!nlp_.weaken_curvature(iterate, share)) co_return Status::kNotFinite;
      if (share == 0) run_.damping = run_.floor_damping;
    } else if (run_.damping == run_.floor_damping) {
      run_.damping = std::max(4 * run_.damping, run_.last_damping > 0 ? std::max(1e-10, run_.last_damping / TUNE(DOWN, 4)) : TUNE(D0, 1e-3));
    } else {
      run_.damping *= TUNE(UP, 8);
    }
  }
  co_return Status::kStalled;
}

bool Sqp::try_step(const QpSolution& step, double length) {
  const Iterate &from = iterate, &to = trial_;
  to.z.assign([&](int i) { return from.z[i] + length * step.z[i]; });
  to.lambda.assign([&](int i) { return from.lambda[i] + length * step.lambda[i]; });
  auto blend = [=](Table out, Table a, Table b) {
    out.assign([=](int i) { return (1 - length) * a[i] + length * b[i]; });
  };
  for (int s : {0, 1}) {
    blend(to.mu[s], from.mu[s], step.mu[s]);
    blend(to.slack[s], from.slack[s], step.slack[s]);
    if (smoothing() == 0) continue;
    to.interior[s].assign([&](int i) {
      const Vec now = max(from.gap[s][i] + from.slack[s][i], from.interior[s][i]);
      return (1 - length) * now + length * run_.tau / step.mu[s][i];
    });
  }
  return nlp_.evaluate(trial_);
}

void Sqp::accept_trial(const QpSolution& step, double length) {
  std::swap(iterate, trial_);
  error_ = kkt_error(nlp_, iterate, run_.tau, options_.tolerance);
  Vec size{};
  for (int i = 0; i < step.z.blocks; ++i) size = max(abs(step.z[i]) / max(abs(iterate.z[i]), 1), size);
  run_.last_size = run_.step_size;
  run_.step_size = max_of(size);
  run_.step_length = length;
  run_.linearised = false;
}

Task<bool> Sqp::search_line() {
  if (run_.bold) {
    const bool plain = run_.damping == 0 && run_.penalty == 0;
    if (plain && try_step(step_, 1)) {
      accept_trial(step_, 1);
      if (error_.absolute < TUNE(BOLDDEC, 0.9) * run_.checkpoint_error || error_.relaxed <= 1) {
        run_.checkpoint_error = error_.absolute;
        run_.unproven = 0;
        co_return true;
      }
      if (run_.unproven++ == 0 && TUNE(RESTART, 0) == 0) checkpoint_.copy(trial_);
      if (run_.unproven <= TUNE(WATCH, 5) && error_.absolute < TUNE(BLOW, 1e4) * run_.checkpoint_error) co_return true;
    }
    run_.bold = false;
    run_.careful_from = iterations;
    if (run_.unproven > 0) {
      iterate.copy(checkpoint_);
      if (run_.penalty > 0) nlp_.set_elastic(run_.penalty = 0);
      nlp_.evaluate(iterate);
      error_ = kkt_error(nlp_, iterate, run_.tau, options_.tolerance);
      run_.step_size = kInfinity;
      run_.step_length = 0.99;
      run_.linearised = false;
      run_.exact = run_.hessian == Hessian::kExact || nlp_.problem.gauss_newton_is_exact;
      run_.first_penalty = run_.last_damping = 0;
      co_return true;
    }
  }
  const double best = std::min(run_.best_error, error_.absolute);
  filter_.begin(iterate, step_, smoothing());
  run_.promised = filter_.promised_decrease();
  auto acceptable = [&](double length) {
    if (filter_.accepts(trial_, length)) return true;
    if (length < 1) return false;
    const KktError error = kkt_error(nlp_, trial_, run_.tau, options_.tolerance);
    return error.absolute <= TUNE(KKTDEC, 0.1) * best || error.relaxed <= 1;
  };

  bool finite = try_step(step_, 1);
  if (finite && acceptable(1)) {
    accept_trial(step_, 1);
    co_return true;
  }
  if (finite && TUNE(SOC, 1) && filter_.made_less_feasible()) {
    // The second-order correction: the same QP, shifted by what the linearisation missed.
    Qp shifted = qp();
    shifted.defect = trial_.defect;
    shifted.gap = trial_.gap;
    shifted.defect.add(1, iterate.defect);
    for (int s : {0, 1}) shifted.gap[s].add(kSign[s], step_.rows);
    const QpStatus status = co_await qp_solver_.solve_nearby(shifted, corrected_);
    if (status == QpStatus::kSolved && try_step(corrected_, 1) && acceptable(1)) {
      accept_trial(corrected_, 1);
      co_return true;
    }
  }
  for (double length = 0.5; length > TUNE(AMIN, 1e-4); length *= length > 0.1 ? 0.5 : 0.25) {
    if (try_step(step_, length) && acceptable(length)) {
      accept_trial(step_, length);
      co_return true;
    }
  }
  run_.step_length = 0;
  filter_.forget();
  co_return false;
}

void Sqp::plan_next_step() {
  const double length = run_.step_length;
  run_.known_minimum = run_.share == 1 && run_.damping == 0 && length == 1 && run_.penalty == 0 &&
                       qp_solver_.factors_match_solution &&
                       (nlp_.problem.linear_quadratic || run_.step_size < 1e-3);
  run_.since_best = error_.absolute < 0.9 * run_.best_error ? 0 : run_.since_best + 1;
  run_.best_error = std::min(run_.best_error, error_.absolute);
  if (length > 0) run_.failures = 0;

  if (length < TUNE(FORGET, 0.02)) filter_.forget();
  if (length == 0) {
    run_.floor_damping = std::max(100 * run_.damping, 1e-2);
  } else if (length < TUNE(LMLEN, 0.1)) {
    run_.floor_damping = std::max(TUNE(LMUP, 4) * run_.damping, TUNE(LM0, 1e-3));
  } else if (length >= TUNE(LMFULL, 0.5)) {
    run_.floor_damping = run_.floor_damping > TUNE(LMMIN, 1e-4) ? run_.floor_damping / TUNE(LMDOWN, 8) : 0;
  }

  if (run_.hessian == Hessian::kAuto && !nlp_.problem.gauss_newton_is_exact) {
    const bool near = length == 1 && run_.step_size < TUNE(NEAR, 0.5) && run_.wait-- <= 0;
    const bool exact = (run_.exact && !run_.bold) || near || iterations - run_.careful_from >= (run_.bold ? TUNE(GNBOLD, 20) : TUNE(GNMAX, 10));
    if (exact != run_.exact) run_.linearised = false;
    run_.exact = exact;
  }

  if (run_.hessian == Hessian::kExact) run_.exact = true;
  if (run_.penalty > 0 && length > 0) {
    if (length == 1 && !needs_elastic_slack()) {
      set_penalty(0);
    } else if (std::fabs(run_.promised) < TUNE(RAISE, 1e-3) * iterate.penalty && run_.step_size < TUNE(RAISESTEP, 1e-2) && run_.penalty < kPenaltyRange * run_.first_penalty && needs_elastic_slack()) {
      set_penalty(run_.penalty * kPenaltyGrowth);
    }
  }
}

void Sqp::write_log_line() {
  if (log.size() < kLogColumns * sizeof(double)) return;
  const double line[kLogColumns] = {double(iterations),   iterate.cost + iterate.penalty,
                                    error_.absolute,      error_.infeasibility,
                                    run_.step_length,     run_.damping,
                                    double(run_.share > 0),   run_.penalty,
                                    double(nlp_.system.factorisations - logged_factorisations_)};
  logged_factorisations_ = nlp_.system.factorisations;
  std::memcpy(log.data(), line, sizeof line);
  log = log.subspan(sizeof line);
}

}  // namespace diffmpc
