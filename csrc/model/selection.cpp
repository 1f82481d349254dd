#include "model/selection.hpp"

#include <algorithm>
#include <map>

namespace diffmpc {
namespace {

using Code = Program::Code;
using Operand = Selection::Operand;
constexpr int kNone = -1;
// A sum's operands are all alive at once.
constexpr int kLongestSum = 32;

class Selector {
 public:
  Selector(const Graph& graph, std::span<const int> uses, std::span<const int> uniforms,
           Program& program)
      : graph_(graph),
        nodes_(graph.nodes),
        program_(program),
        uses_(uses),
        uniform_(uniforms),
        products_(nodes_.size()),
        absorbed_(nodes_.size()),
        negated_(nodes_.size(), kNone),
        value_(nodes_.size(), kNone) {}

  Selection run() {
    absorb_products();
    list_components();
    auto compute = [&](int node) {
      if (!nodes_[node].uniform && !absorbed_[node]) value_[node] = select(node);
    };
    graph_.for_each_used(uses_, compute, [&](Graph::Output output) { write(output); });
    return std::move(selection_);
  }

 private:
  // The terms of a kSum, by kind.
  struct Terms {
    int sign = 0;
    std::vector<Operand> addend, scaled, added, subtracted;
  };

  // A chain of sums that each add one product, with no other use, becomes one instruction. Other
  // sums keep their order, which the user may have chosen for its rounding.
  void absorb_products() {
    for (int node = 0; node < int(nodes_.size()); ++node) {
      auto [op, a, b, is_uniform] = nodes_[node];
      if (uses_[node] == 0 || is_uniform) continue;
      if (op == Op::kMul) products_[node] = 1;
      if ((op != Op::kAdd && op != Op::kSub) || nodes_[a].uniform || nodes_[b].uniform) continue;
      auto is_product = [&](int term) { return nodes_[term].op == Op::kMul && uses_[term] == 1; };
      if (!is_product(b)) std::swap(a, b);
      if (!is_product(b)) continue;
      absorbed_[b] = true;
      absorbed_[a] = uses_[a] == 1 && products_[a] > 0 && products_[a] < kLongestSum;
      products_[node] = 1 + (absorbed_[a] ? products_[a] : 0);
    }
  }

  int step(Op op, int a, int b) {
    program_.prologue.push_back({op, a, b});
    return int(program_.prologue.size()) - 1;
  }

  Operand uniform(int node, bool negate = false) {
    if (negate && negated_[node] == kNone)
      negated_[node] = step(Op::kNeg, uniform_[node], uniform_[node]);
    return {negate ? negated_[node] : uniform_[node], false};
  }

  Operand value(int node) {
    return {nodes_[node].uniform ? emit({Code::kBroadcast}, {uniform(node)}) : value_[node], true};
  }

  int emit(Program::Form form, const std::vector<Operand>& operands) {
    selection_.instructions.push_back(
        {form, int(selection_.operands.size()), int(operands.size())});
    selection_.operands.insert(selection_.operands.end(), operands.begin(), operands.end());
    return int(selection_.instructions.size()) - 1;
  }

  void collect(int node, bool minus, Terms& terms) {
    auto [op, a, b, is_uniform] = nodes_[node];
    if (op == Op::kMul) {
      if (nodes_[b].uniform) std::swap(a, b);
      auto& list = nodes_[a].uniform ? terms.scaled : minus ? terms.subtracted : terms.added;
      list.insert(list.end(), {nodes_[a].uniform ? uniform(a, minus) : value(a), value(b)});
      return;
    }
    for (const auto& [term, negated] : {std::pair{a, minus}, {b, minus != (op == Op::kSub)}}) {
      if (absorbed_[term]) {
        collect(term, negated, terms);
      } else {
        terms.addend = {value(term)};
        terms.sign = negated ? -1 : 1;
      }
    }
  }

  int select_sum(int node) {
    Terms terms;
    collect(node, false, terms);
    std::vector<Operand> operands = terms.addend;
    for (const auto* list : {&terms.scaled, &terms.added, &terms.subtracted}) {
      operands.insert(operands.end(), list->begin(), list->end());
    }
    auto pairs = [](const std::vector<Operand>& list) { return int(list.size() / 2); };
    return emit({Code::kSum, Op::kAssign, terms.sign, pairs(terms.scaled), pairs(terms.added),
                 pairs(terms.subtracted)},
                operands);
  }

  void list_components() {
    for (int node = 0; node < int(nodes_.size()); ++node) {
      const auto [op, a, b, is_uniform] = nodes_[node];
      if (uses_[node] > 0 && op == Op::kComponent) components_[a].push_back(graph_.integer(b));
    }
    for (auto& [product, positions] : components_) std::ranges::sort(positions);
  }

  std::vector<Operand> array(int number) const {
    return {{number, false}, {graph_.arrays[array_with_number(number)].size(), false}};
  }

  void append_vector(int vector, int stride, std::vector<Operand>& operands) {
    std::vector<Operand> reversed;
    graph_.for_each_entry(vector, [&](int position, int entry) {
      reversed.insert(reversed.end(), {value(entry), {position * stride, false}});
    });
    operands.push_back({int(reversed.size() / 2), false});
    operands.insert(operands.end(), reversed.rbegin(), reversed.rend());
  }

  int select_of_array(int node) {
    const auto [op, a, b, is_uniform] = nodes_[node];
    if (op == Op::kComponent) {
      const std::vector<int>& positions = components_[a];
      const auto which = std::ranges::lower_bound(positions, graph_.integer(b)) - positions.begin();
      return emit({Code::kComponent}, {value(a), {int(which), false}});
    }
    if (op == Op::kTerm || op == Op::kJoin || op == Op::kScatter || op == Op::kOuter) return kNone;
    std::vector<Operand> operands = array(graph_.integer(b));
    if (op == Op::kLookUp || is_search(op)) {
      operands.push_back(value(a));
      return emit({Code::kRead, op}, operands);
    }
    const auto [of_inputs, of_results] = graph_.strides(node);
    append_vector(a, of_inputs, operands);
    std::vector<int> positions = components_[node];
    while (positions.size() % Program::kProductPadding != 0) positions.push_back(positions.back());
    for (const int position : positions) operands.push_back({position * of_results, false});
    return emit({.code = Code::kProduct, .results = int(positions.size())}, operands);
  }

  void write(Graph::Output output) {
    const auto [slot, row, node] = output;
    if (slot == kArraySeeds) return add_to_array(row, node);
    if (is_shared(slot) && graph_.is_zero(node)) return;
    const Code code = is_shared(slot)        ? Code::kAccumulate
                      : nodes_[node].uniform ? Code::kFill
                                             : Code::kStore;
    const Operand source = code == Code::kFill ? uniform(node) : value(node);
    emit({.code = code, .results = 0}, {{slot, false}, {row, false}, source});
  }

  void add_to_array(int row, int node) {
    const auto [op, a, b, is_uniform] = nodes_[node];
    std::vector<Operand> operands = array(array_number(row, kArraySeeds));
    const int columns = graph_.arrays[row].columns;
    if (op == Op::kScatter) {
      operands.insert(operands.end(), {value(a), value(b)});
      emit({.code = Code::kScatter, .results = 0}, operands);
    } else {
      append_vector(a, columns, operands);
      append_vector(b, 1, operands);
      emit({.code = Code::kOuter, .results = columns}, operands);
    }
  }

  int select(int node) {
    const auto [op, a, b, is_uniform] = nodes_[node];
    if (is_of_array(op)) return select_of_array(node);
    if (op == Op::kInput) return emit({Code::kLoad}, {{a, false}, {b, false}});
    if (products_[node] > 0) return select_sum(node);
    const bool minus = op == Op::kSub;
    if (op == Op::kAdd || minus) {
      if (nodes_[a].uniform)
        return emit({minus ? Code::kReflect : Code::kShift}, {uniform(a), value(b)});
      if (nodes_[b].uniform) return emit({Code::kShift}, {uniform(b, minus), value(a)});
      return emit({minus ? Code::kSub : Code::kAdd}, {value(a), value(b)});
    }
    if (op == Op::kDiv && nodes_[a].uniform)
      return emit({Code::kReciprocal}, {uniform(a), value(b)});
    const Code code = op == Op::kDiv          ? Code::kDiv
                      : op == Op::kIfElseZero ? Code::kIfElseZero
                                              : Code::kOther;
    return emit({code, op}, {value(a), value(b)});
  }

  const Graph& graph_;
  const std::vector<Graph::Node>& nodes_;
  Program& program_;
  Selection selection_;
  // For each node.
  const std::span<const int> uses_, uniform_;
  std::vector<int> products_;
  std::vector<bool> absorbed_;
  std::vector<int> negated_, value_;
  std::map<int, std::vector<int>> components_;  // for each product, the positions that are used
};

}  // namespace

Selection select_instructions(const Graph& graph, std::span<const int> uses,
                              std::span<const int> uniforms, Program& program) {
  return Selector(graph, uses, uniforms, program).run();
}

}  // namespace diffmpc
