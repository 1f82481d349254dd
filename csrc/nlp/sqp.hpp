// Sequential quadratic programming, from one start.
#pragma once

#include "nlp/elastic.hpp"
#include "nlp/filter.hpp"
#include "nlp/hessian_policy.hpp"
#include "nlp/iteration_log.hpp"
#include "nlp/linear_cost_policy.hpp"
#include "nlp/nonsmooth_stall.hpp"
#include "nlp/progress.hpp"
#include "nlp/projected_search.hpp"
#include "nlp/regularity.hpp"
#include "nlp/subproblem.hpp"
#include "nlp/watchdog.hpp"

namespace diffmpc {

class Sqp {
 public:
  enum class Strategy {
    kDirect,      // full steps first, and the problem's own tau throughout
    kInterior,    // a line search throughout, and a tau that starts large and falls
    kLocal,       // a line search throughout, and the problem's own tau
    kShortening,  // the same, after lengthen_times(), with damping that lets them fall only slowly
  };

  Sqp(Nlp& nlp, Backend& backend, const Options& options, Arena& arena);

  // From `iterates.present`, until `iterations` reaches `limit` at most.
  Task<Status> run(Strategy strategy, int limit);

  // See LinearCostPolicy.
  bool lengthen_times(double factor) {
    return linear_cost_.lengthen_times(iterates.present, factor);
  }

  // At the present iterate.
  double objective() const { return filter_.objective(iterates.present, iterates.smoothing()); }
  Merit merit() const { return filter_.merit(iterates.present, iterates.smoothing()); }
  bool is_nearly_feasible() const;

  Iterates iterates;
  Regularity regularity;
  IterationLog log;
  int iterations = 0;
  bool has_taken_step = false;  // the last run took a step
  bool found_tie = false;       // the last success is one of many minima

 private:
  using Verdict = std::optional<Status>;  // none means to go on

  bool begin(Strategy strategy);
  Task<Status> iterate(int limit);
  Task<Status> real_time_step();

  bool is_stalled_at_kink();
  bool may_be_held_up_by_rounding(int limit) const;
  bool lower_tau();
  Task<Verdict> conclude(bool may_go_on);
  Task<Verdict> find_step();
  void enter_elastic_mode(bool for_good);
  bool take_full_step();
  bool stop_full_steps();
  bool is_ill_conditioned() const;
  Task<bool> search_along_dynamics();
  Task<bool> search_line();
  bool is_acceptable(double length);
  void review_step();
  bool needs_new_units();
  void objective_changed();
  void write_log_line();

  Nlp& nlp_;
  const Options& options_;
  Subproblem subproblem_;
  Direction step_, corrected_step_;
  HessianPolicy hessian_;
  LinearCostPolicy linear_cost_;
  Elastic elastic_;
  Watchdog watchdog_;
  Filter filter_;
  ProjectedSearch projected_search_;
  Progress progress_;
  NonsmoothStall stall_;
  bool has_renewed_units_ = false;
  Strategy strategy_ = Strategy::kDirect;
  int failed_searches_ = 0, escapes_ = 0, tau_reductions_ = 0;
  bool known_minimum_ = false;    // the last QP's pivots show it, if the iterate has converged
  bool ill_conditioned_ = false;  // in this iteration, rows may be nearly dependent
  std::uint64_t logged_factorisations_ = 0;
};

}  // namespace diffmpc
