// Sequential quadratic programming with a line search.
#pragma once

#include <span>

#include "nlp/kkt_error.hpp"
#include "nlp/filter.hpp"
#include "nlp/row_laws.hpp"
#include "qp/qp_solver.hpp"

namespace diffmpc {

class Sqp {
 public:
  Sqp(Nlp& nlp, Backend& backend, const Options& options, Arena& arena);

  // With `guessed`, it starts from the z, lambda and y in `iterate`, and retries cold if that
  // fails. Either way it leaves a finite result there.
  Task<Status> solve(bool guessed);

  Iterate iterate;
  int iterations = 0;
  double residual = 0;
  std::span<char> log;  // room for lines of the iteration log, if they are wanted

 private:
  // The state of one run from one start.
  struct Run {
    int last_iteration;
    double tau;
    Hessian hessian;
    bool exact = false;       // the Hessian of the next step
    bool linearised = false;  // at the present iterate, with that Hessian
    double damping = 0, last_damping = 0, floor_damping = 0;
    double penalty = 0, first_penalty = 0;  // of the elastic mode
    double step_length = 0, step_size = kInfinity, last_size = kInfinity;
    double best_error = kInfinity;
    int since_best = 0, escapes = 0, failures = 0;
    bool known_minimum = false;
    double promised = 0;
    bool bold = false;
    double share = 1, target_tau = 0;
    int unproven = 0, exact_failures = 0, wait = 0, careful_from = 0;
    double checkpoint_error = 0;
  };

  void start_cold();
  void start_warm();
  bool begin_run(Hessian hessian, double tau, int budget);
  Task<Status> run();
  Task<Status> real_time_step();
  Task<std::optional<Status>> conclude();
  bool has_converged() const;
  bool linearise();
  Qp qp() const;
  Task<std::optional<Status>> find_step();
  Task<bool> search_line();
  bool try_step(const QpSolution& step, double length);
  void accept_trial(const QpSolution& step, double length);
  void plan_next_step();
  void set_penalty(double penalty);
  bool needs_elastic_slack() const;
  bool perturb();
  void move_inside();
  double smoothing() const { return nlp_.limits.any_inequality ? run_.tau : 0; }
  void write_log_line();

  Nlp& nlp_;
  const Options& options_;
  QpSolver qp_solver_;
  Filter filter_;
  RowLaws laws_;
  Iterate trial_, fallback_, checkpoint_;
  QpSolution step_, corrected_;
  Run run_{};
  KktError error_{};
  std::uint64_t logged_factorisations_ = 0;
};

}  // namespace diffmpc
