// Questions about a function that its compiled program cannot answer. They walk its graph one
// number at a time, which is slow, so the solver asks them only where a quick test leaves doubt.
#pragma once

#include "model/graph.hpp"

namespace diffmpc {

class Inspection {
 public:
  Inspection() = default;
  explicit Inspection(Graph graph);

  // Where to inspect. `scratch` has room for scratch_size() numbers.
  struct Place {
    const Bindings& bindings;
    int stride, first, count;
    double* scratch;
  };
  std::size_t scratch_size() const { return 2 * graph_.nodes.size(); }

  // Writes, in place of each output, a bound on its rounding error.
  void bound_rounding(const Place& place) const;

  // Whether some output has no finite slope in a parameter, as sqrt(p) has none at 0. `chosen`
  // binds the parameters' slots to tables that are nonzero for those that count.
  bool has_singular_slope(const Place& place, const Bindings& chosen) const;

  // The graph that writes to kSwitches each quantity whose sign decides a branch or a kink, and
  // that the variables can change.
  Graph switches() const;

 private:
  std::vector<bool> moved_by_variables() const;
  // The sum of term(weight, node) over the inputs of a product's component.
  template <class Term>
  double sum_along(int component, const Place& place, Term term) const;
  double value_of(int node, const Place& place, int stage) const;
  double dependence_of(int node, const Place& place, int stage, const Bindings& chosen) const;

  Graph graph_;
  std::vector<bool> of_variables_;  // for each node, whether it depends on the iterate
  std::vector<int> suspects_;       // the nodes that may have a singular slope, and all they need
};

}  // namespace diffmpc
