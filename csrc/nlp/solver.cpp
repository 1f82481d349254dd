#include "nlp/solver.hpp"

namespace diffmpc {

namespace {

// Of several failures, the most telling is reported.
int rank(Status status) {
  return status == Status::kNotFinite       ? 0
         : status == Status::kMaxIterations ? 1
         : status == Status::kStalled       ? 2
                                            : 3;
}

}  // namespace

Task<bool> Solver::attempt(Sqp::Strategy strategy, int limit) {
  const Status status = co_await sqp.run(strategy, limit);
  const KktError& error = sqp.iterates.error;
  const double reached = std::max(error.absolute, error.immovable);
  const bool solved = status == Status::kSuccess;
  if (solved || !status_ ||
      std::pair(rank(status), -reached) > std::pair(rank(*status_), -residual)) {
    status_ = status;
    residual = reached;
    if (!solved) kept_.copy(solution());
  }
  co_return solved;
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

  // The cold attempts share a budget of their own.
  const int spent = sqp.iterations, limit = spent + options_.max_iterations;
  const bool has_second = !nlp_.problem.linear_quadratic && !options_.rti;
  if (!solved) {
    iterates.start_cold();
    solved = co_await attempt(kDirect, limit);
  }
  // Bounds often keep a model's functions defined, and zero may lie outside them.
  if (!solved && sqp.iterations == spent && iterates.move_within_bounds()) {
    solved = co_await attempt(kDirect, limit);
  }
  // Held at x0, a stiff model may ignite at every stage, and no QP can resolve that growth.
  if (!solved && has_second && iterates.present.roots.size() > 0 && sqp.iterations < limit) {
    iterates.start_cold();
    iterates.move_within_bounds();
    if (iterates.simulate()) solved = co_await attempt(kDirect, limit);
  }
  if (!solved && has_second && sqp.iterations > spent && sqp.iterations < limit) {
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
