#include "nlp/solver.hpp"

#include "tune.hpp"

namespace diffmpc {

Task<bool> Solver::attempt(Sqp::Strategy strategy, int limit) {
  const Status status = co_await sqp.run(strategy, limit);
  const KktError& error = sqp.iterates.error;
  const double reached = std::max(error.absolute, error.immovable);
  // Running out of iterations says less than any other failure.
  const bool tells_more = !status_ || status_ == Status::kNotFinite ||
                          (status == Status::kMaxIterations) < (status_ == Status::kMaxIterations) ||
                          ((status == Status::kMaxIterations) == (status_ == Status::kMaxIterations) && reached < residual / 2);
  if (status == Status::kSuccess || (tells_more && (!status_ || status != Status::kNotFinite))) {
    status_ = status;
    residual = reached;
    if (status != Status::kSuccess) kept_.copy(solution());
  }
  co_return status == Status::kSuccess;
}

Task<Status> Solver::solve(bool guessed) {
  using enum Sqp::Strategy;
  Iterates& iterates = sqp.iterates;
  sqp.iterations = 0;
  residual = kInfinity;
  status_ = nlp_.begin();
  if (status_) {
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
  const int spent = sqp.iterations, limit = spent + options_.max_iterations;
  if (!solved) {
    iterates.start_cold();
    if (TUNE(SECOND, 0)) iterates.move_within_bounds();
    solved = co_await attempt(TUNE(SECOND, 0) ? kInterior : kDirect, limit);
  }
  // Bounds often keep a model's functions defined, and zero may lie outside them.
  if (!solved && sqp.iterations == spent && iterates.move_within_bounds()) {
    solved = co_await attempt(kDirect, limit);
  }
  const bool may_differ = !nlp_.problem.linear_quadratic && !options_.rti && sqp.iterations > spent;
  if (!solved && may_differ && sqp.iterations < limit) {
    iterates.start_cold();
    iterates.move_within_bounds();
    solved = co_await attempt(kInterior, limit);
  }
  if (!solved) {
    iterates.present.copy(kept_);
    nlp_.evaluate(iterates.present);
    present_failure();
  }
  co_return *status_;
}

// A loss on the outputs must stay finite, even in float32, or masking it would leave NaN in its
// gradient.
void Solver::present_failure() {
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
