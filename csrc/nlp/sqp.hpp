// Sequential quadratic programming, from one start.
#pragma once

#include "nlp/curvature.hpp"
#include "nlp/elastic.hpp"
#include "nlp/filter.hpp"
#include "nlp/iteration_log.hpp"
#include "nlp/row_laws.hpp"
#include "nlp/watchdog.hpp"
#include "qp/qp_solver.hpp"

namespace diffmpc {

class Sqp {
 public:
  enum class Strategy {
    kDirect,    // full steps first, and the problem's own tau throughout
    kInterior,  // a line search throughout, and a tau that starts large and falls
  };

  Sqp(Nlp& nlp, Backend& backend, const Options& options, Arena& arena);

  // From `iterates.present`, until `iterations` reaches `limit` at most.
  Task<Status> run(Strategy strategy, int limit);

  Iterates iterates;
  IterationLog log;
  int iterations = 0;

 private:
  using Verdict = std::optional<Status>;  // none means to go on

  bool begin(Strategy strategy);
  Task<Status> iterate(int limit);
  Task<Status> real_time_step();

  bool has_converged() const;
  bool lower_tau();
  Task<Verdict> conclude(bool may_go_on);
  bool last_qp_shows_minimum() const;
  Task<bool> is_strict_minimum();

  Qp qp() const;
  Task<Verdict> find_step();
  bool take_full_step();
  bool stop_full_steps();
  Task<bool> search_line();
  bool is_acceptable(double length);
  void review_step();
  void objective_changed();
  void write_log_line();

  Nlp& nlp_;
  const Options& options_;
  QpSolver qp_solver_;
  QpSolution step_, corrected_step_;
  Curvature curvature_;
  Elastic elastic_;
  Watchdog watchdog_;
  Filter filter_;
  RowLaws laws_;
  double best_error_ = 0;
  int since_best_ = 0, failed_searches_ = 0, escapes_ = 0, tau_reductions_ = 0;
  bool known_minimum_ = false;
  std::uint64_t logged_factorisations_ = 0;
};

}  // namespace diffmpc
