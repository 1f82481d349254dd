#include "model/inspection.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

namespace diffmpc {
namespace {

// How a node depends on the chosen parameters.
constexpr double kIndependent = 0, kSmooth = 1, kSingular = 2;

bool is_parameter(int slot) { return slot == kShared || slot == kStageParameters; }

bool is_truth(Op op) { return op == Op::kNot || (op >= Op::kLess && op <= Op::kOr); }

bool is_step(Op op) {
  return is_truth(op) || op == Op::kSign || op == Op::kFloor || op == Op::kCeil ||
         op == Op::kLookUp || is_search(op);
}

bool lacks_slope(Op op, double a, double b, bool in_a, bool in_b) {
  // clang-format off
  switch (op) {
    case Op::kSqrt: return a == 0;
    case Op::kAsin: case Op::kAcos: case Op::kAcosh: return std::fabs(a) == 1;
    case Op::kHypot: case Op::kAtan2: return a == 0 && b == 0;
    case Op::kPow: return (in_b && a <= 0) || (in_a && a == 0 && b < 1);
    default: return false;
  }
  // clang-format on
}

double& entry(const Bindings& tables, int slot, int row, int stride, int stage) {
  return tables[slot][is_shared(slot) ? row : std::ptrdiff_t(row) * stride + stage];
}

}  // namespace

// A singular slope in a quantity that depends on the iterate would have stopped the solve. So the
// suspects are the operations on parameters alone, and powers with a parameter in the exponent.
Inspection::Inspection(Graph graph) : graph_(std::move(graph)) {
  const int count = int(graph_.nodes.size());
  std::vector<bool> of_parameters(count), needed(count);
  of_variables_.resize(count);
  for (int node = 0; node < count; ++node) {
    const auto [op, a, b, uniform] = graph_.nodes[node];
    if (op == Op::kInput) {
      of_parameters[node] = is_parameter(a);
      of_variables_[node] = !is_parameter(a) && a != kApplies && !is_shared(a);
    } else if (is_arithmetic(op)) {
      of_parameters[node] = of_parameters[a] || of_parameters[b];
      of_variables_[node] = of_variables_[a] || of_variables_[b];
      needed[node] = (op == Op::kPow && of_parameters[b]) ||
                     ((is_singular(op) || op == Op::kHypot || op == Op::kAtan2) &&
                      of_parameters[node] && !of_variables_[node]);
    }
  }
  for (int node = count - 1; node >= 0; --node) {
    if (!needed[node]) continue;
    suspects_.push_back(node);
    const auto [op, a, b, uniform] = graph_.nodes[node];
    if (is_arithmetic(op)) needed[a] = needed[b] = true;
  }
  std::ranges::reverse(suspects_);
}

template <class Term>
double Inspection::sum_along(int component, const Place& place, Term term) const {
  const int product = graph_.nodes[component].a;
  const auto [of_inputs, of_results] = graph_.strides(product);
  const double* const weights = place.bindings.arrays[graph_.integer(graph_.nodes[product].b)] +
                                graph_.integer(graph_.nodes[component].b) * of_results;
  double sum = 0;
  graph_.for_each_entry(graph_.nodes[product].a, [&, stride = of_inputs](int position, int node) {
    sum += term(weights[position * stride], node);
  });
  return sum;
}

double Inspection::value_of(int node, const Place& place, int stage) const {
  const auto [op, a, b, uniform] = graph_.nodes[node];
  if (op == Op::kConst) return graph_.constants[a];
  if (op == Op::kInput) return entry(place.bindings, a, b, place.stride, stage);
  if (op == Op::kComponent) {
    return sum_along(node, place, [&](double weight, int x) { return weight * place.scratch[x]; });
  }
  if (op == Op::kLookUp || is_search(op)) {
    const std::span array(place.bindings.arrays[graph_.integer(b)], graph_.shape(b).size());
    return is_search(op) ? count_below(op, array, place.scratch[a])
                         : array[inside(place.scratch[a], int(array.size()))];
  }
  return is_of_array(op) ? 0 : apply(op, place.scratch[a], place.scratch[b]);
}

// Each operation passes on its operands' errors, and adds one rounding of its own.
void Inspection::bound_rounding(const Place& place) const {
  constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
  const int count = int(graph_.nodes.size());
  double *const values = place.scratch, *const errors = values + count;
  for (int stage = place.first; stage < place.first + place.count; ++stage) {
    for (int node = 0; node < count; ++node) {
      const auto [op, a, b, uniform] = graph_.nodes[node];
      if (uniform && stage > place.first) continue;
      const double value = values[node] = value_of(node, place, stage);
      errors[node] = 0;
      if (op == Op::kComponent) {
        errors[node] = sum_along(node, place, [&](double weight, int x) {
          return std::fabs(weight) * (errors[x] + kEpsilon * std::fabs(values[x]));
        });
      }
      if (!is_arithmetic(op) || is_step(op) || is_of_array(op)) continue;
      auto change = [&, op = op](double left, double right) {
        const double size = std::fabs(apply(op, left, right) - value);
        return std::isfinite(size) ? size : 0;
      };
      errors[node] = kEpsilon * std::fabs(value) + change(values[a] + errors[a], values[b]) +
                     change(values[a], values[b] + errors[b]);
    }
    for (const auto [slot, row, node] : graph_.outputs) {
      entry(place.bindings, slot, row, place.stride, stage) = errors[node];
    }
  }
}

double Inspection::dependence_of(int node, const Place& place, int stage,
                                 const Bindings& chosen) const {
  const double *const values = place.scratch, *const kinds = values + graph_.nodes.size();
  const auto [op, a, b, uniform] = graph_.nodes[node];
  if (op == Op::kInput && is_parameter(a)) {
    return entry(chosen, a, b, place.stride, stage) != 0 ? kSmooth : kIndependent;
  }
  if (!is_arithmetic(op) || is_step(op)) return kIndependent;
  if (op == Op::kIfElseZero) return values[a] != 0 ? kinds[b] : kIndependent;
  const double kind = std::max(kinds[a], kinds[b]);
  const bool singular = !std::isfinite(values[node]) ||
                        lacks_slope(op, values[a], values[b], kinds[a] > 0, kinds[b] > 0);
  return kind == kSmooth && singular ? kSingular : kind;
}

bool Inspection::has_singular_slope(const Place& place, const Bindings& chosen) const {
  double *const values = place.scratch, *const kinds = values + graph_.nodes.size();
  const bool all_uniform =
      std::ranges::all_of(suspects_, [&](int node) { return graph_.nodes[node].uniform; });
  bool suspicious = false;
  for (int stage = place.first; stage < place.first + place.count; ++stage) {
    auto visit = [&](int node) {
      values[node] = value_of(node, place, stage);
      kinds[node] = dependence_of(node, place, stage, chosen);
      suspicious |= kinds[node] == kSingular;
    };
    std::ranges::for_each(suspects_, visit);
    if (!suspicious && all_uniform) break;
    if (!std::exchange(suspicious, false)) continue;
    // The slope may lie in a branch that is not taken, or in a bound that is absent.
    for (int node = 0; node < int(graph_.nodes.size()); ++node) visit(node);
    for (const auto [slot, row, node] : graph_.outputs) {
      if (kinds[node] == kSingular && std::isfinite(values[node])) return true;
    }
  }
  return false;
}

// The solver's own choices do not count. They are the steps that read a threshold, a multiplier, or
// MARKED_ZERO of modeling/segment.py, as the search for a table's nearest knots does.
std::vector<bool> Inspection::moved_by_variables() const {
  auto is_input = [&](int node, Slot slot) {
    return graph_.nodes[node].op == Op::kInput && graph_.nodes[node].a == slot;
  };
  auto is_solvers = [&](int node) {
    const auto [op, a, b, uniform] = graph_.nodes[node];
    return is_input(node, kThresholds) || is_input(node, kRowMultipliers) ||
           (op == Op::kAdd && (is_input(a, kMarkedZero) || is_input(b, kMarkedZero)));
  };
  std::vector<bool> moves = of_variables_;
  for (int node = 0; node < int(graph_.nodes.size()); ++node) {
    const auto [op, a, b, uniform] = graph_.nodes[node];
    if (!is_arithmetic(op)) continue;
    moves[node] = (moves[a] || moves[b]) && !(is_step(op) && (is_solvers(a) || is_solvers(b)));
  }
  return moves;
}

Graph Inspection::switches() const {
  Graph result{graph_.nodes, graph_.constants, {}, graph_.arrays};
  std::vector<bool> listed(graph_.nodes.size());
  const std::vector<bool> moves = moved_by_variables();
  auto add_node = [&](Op op, int a, int b) {
    result.nodes.push_back({op, a, b, op == Op::kConst});
    listed.push_back(false);
    return int(result.nodes.size()) - 1;
  };
  auto add_switch = [&](int node) {
    if (!listed[node]) result.outputs.push_back({kSwitches, int(result.outputs.size()), node});
    listed[node] = true;
  };
  auto add_operand = [&](int node) {
    if (moves[node] && !is_truth(graph_.nodes[node].op)) add_switch(node);
  };
  result.constants.insert(result.constants.end(), {0.5, 1});
  const int half = add_node(Op::kConst, int(graph_.constants.size()), 0);
  const int one = add_node(Op::kConst, int(graph_.constants.size()) + 1, 0);

  for (int node = 0; node < int(graph_.nodes.size()); ++node) {
    const auto [op, a, b, uniform] = graph_.nodes[node];
    if (!is_arithmetic(op) || !moves[node]) continue;
    const bool compares =
        (op >= Op::kLess && op <= Op::kNotEqual) || op == Op::kMin || op == Op::kMax;
    if (compares && !graph_.is_zero(a) && !graph_.is_zero(b)) {
      add_switch(add_node(Op::kSub, a, b));
    } else if (compares || is_truth(op) || op == Op::kAbs || op == Op::kSign ||
               op == Op::kCopySign) {
      add_operand(a);
      add_operand(b);
    } else if (op == Op::kIfElseZero) {
      add_operand(a);
    } else if (op == Op::kFloor || op == Op::kCeil) {
      const int shifted = add_node(Op::kAdd, a, half);
      add_switch(add_node(Op::kSub, a, add_node(Op::kFloor, shifted, shifted)));
    } else if (is_search(op)) {
      for (const int knot : {node, add_node(Op::kSub, node, one)}) {
        add_switch(add_node(Op::kSub, a, add_node(Op::kLookUp, knot, b)));
      }
    } else if (op == Op::kFmod || op == Op::kRemainder) {
      add_switch(add_node(Op::kRemainder, add_node(Op::kAdd, a, a), b));
    }
  }
  return result;
}

}  // namespace diffmpc
