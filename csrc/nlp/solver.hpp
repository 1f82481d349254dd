// Solves one problem: from the guess, then from the cold start, then by another strategy.
#pragma once

#include "nlp/sqp.hpp"

namespace diffmpc {

class Solver {
 public:
  Solver(Nlp& nlp, Backend& backend, const Options& options, Arena& arena)
      : sqp(nlp, backend, options, arena),
        nlp_(nlp),
        options_(options),
        kept_(nlp.problem, arena) {}

  // With `guessed`, solution() holds a z, lambda and y to start from. Afterwards it is finite.
  Task<Status> solve(bool guessed);

  const Iterate& solution() const { return sqp.iterates.present; }

  Sqp sqp;
  double residual = 0;

 private:
  Task<bool> attempt(Sqp::Strategy strategy, int limit);
  void present_failure();

  Nlp& nlp_;
  const Options& options_;
  Iterate kept_;  // the best of the failed attempts
  std::optional<Status> status_;
};

}  // namespace diffmpc
