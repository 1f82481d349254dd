// The simplifications:
// - Equal expressions are shared.
// - Negations move outwards until a sum absorbs them.
// - Division by a shared or stage-independent number becomes a product with its reciprocal.
// - A finite factor that is the same at every stage moves out of a branch. CasADi moves it in,
//   which gives a relu a branch for each weight that follows it.
// - The zero of a branch that is not taken stays zero when it is multiplied by infinity or NaN.
//   Reverse-mode derivatives of `where(x > 0, sqrt(x), 0)` contain such products.
#include "model/graph.hpp"

#include <algorithm>
#include <bit>
#include <cmath>
#include <map>

#include "model/array_notation.hpp"

namespace diffmpc {
namespace {

constexpr int kNone = -1;

bool is_discontinuous(Op op) {
  return op == Op::kSign || op == Op::kFloor || op == Op::kCeil || op == Op::kNot ||
         (op >= Op::kLess && op <= Op::kOr) || op == Op::kFmod || op == Op::kRemainder ||
         op == Op::kCopySign || op == Op::kAtan2 || op == Op::kLookUp || is_search(op);
}

void check_operands(const Tape& tape) {
  for (int index = 0; index < int(tape.instructions.size()); ++index) {
    const auto [op, a, b, c] = tape.instructions[index];
    auto defined = [&](int value) {
      return value >= 0 && value < index && tape.instructions[value].op != Op::kOutput;
    };
    require(op >= Op::kConst && !is_of_array(op), "A tape has an unknown operation.");
    require(op != Op::kConst || (a >= 0 && a < int(tape.constants.size())),
            "A tape names a constant out of range.");
    require((op != Op::kOutput || defined(c)) && (!is_arithmetic(op) || defined(a)) &&
                (!is_binary(op) || defined(b)),
            "A tape reads a value before it is defined.");
  }
}

class Builder {
 public:
  explicit Builder(const Tape& tape)
      : tape_(tape),
        values_(tape.instructions.size()),
        exact_(tape.instructions.size()),
        divisions_(tape.instructions.size()),
        table_(std::bit_ceil(2 * tape.instructions.size() + 2), kNone) {}

  Graph build(const Signature& signature) {
    graph_.arrays = signature.arrays;
    survey();
    for (std::size_t index = 0; index < values_.size(); ++index) {
      const auto [op, a, b, c] = tape_.instructions[index];
      if (op == Op::kConst) {
        values_[index] = {constant(tape_.constants[a])};
      } else if (op == Op::kInput) {
        values_[index] = {node(op, find_slot(tape_, a, b, signature.reads), b)};
      } else if (op == Op::kOutput) {
        graph_.outputs.push_back({find_slot(tape_, a, b, signature.writes), b, plain(values_[c])});
      } else if (op == Op::kNeg && exact_[index]) {
        values_[index] = product(Op::kMul, {constant(-1)}, values_[a]);
      } else {
        const bool reciprocal = op == Op::kDiv && !exact_[index] &&
                                (divisions_[b] > 1 || graph_.nodes[values_[b].node].uniform);
        values_[index] = reciprocal ? product(Op::kMul, values_[a], inverse(values_[b]))
                                    : arithmetic(op, values_[a], values_[is_binary(op) ? b : a]);
      }
    }
    return std::move(graph_);
  }

 private:
  struct Value {
    int node = kNone;
    bool negated = false;
    int taken = kNone;  // a condition without which the value is the zero of an untaken branch
  };

  // A reciprocal may change the last digit, and a moved negation the sign of zero. Neither is
  // allowed ahead of a jump, which would magnify it.
  void survey() {
    for (int index = int(values_.size()) - 1; index >= 0; --index) {
      const auto [op, a, b, c] = tape_.instructions[index];
      if (op == Op::kDiv) ++divisions_[b];
      const bool has_edge = op == Op::kAsin || op == Op::kAcos || op == Op::kAcosh;
      if (is_arithmetic(op) && (exact_[index] || is_discontinuous(op) || has_edge)) {
        exact_[a] = exact_[is_binary(op) ? b : a] = true;
      }
    }
  }

  Value arithmetic(Op op, Value a, Value b) {
    switch (op) {
      case Op::kAssign:
        return a;
      case Op::kNeg:
        return {a.node, !a.negated, a.taken};
      case Op::kSquare:
        return product(Op::kMul, a, a);
      case Op::kTwice:
        return product(Op::kMul, {constant(2)}, a);
      case Op::kInverse:
        return inverse(a);
      case Op::kMul:
      case Op::kDiv:
        return product(op, a, b);
      case Op::kAdd:
        return sum(a, b);
      case Op::kSub:
        return sum(a, {b.node, !b.negated, b.taken});
      case Op::kIfElseZero:
        return {branch(a.node, b.node), b.negated, both(a.node, b.taken)};
      case Op::kTerm:
      case Op::kProduct:
      case Op::kTransposedProduct:
      case Op::kComponent:
        return {node(op, plain(a), b.node), false, a.taken};
      case Op::kJoin:
        return {node(op, a.node, b.node), false, a.taken == b.taken ? a.taken : kNone};
      default:
        return {node(op, plain(a), plain(b))};
    }
  }

  int branch(int condition, int value) {
    const auto [op, a, b, uniform] = graph_.nodes[value];
    if (op == Op::kMul && !uniform) {
      for (const auto& [factor, rest] : {std::pair(a, b), std::pair(b, a)}) {
        if (!graph_.nodes[factor].uniform || risky_[factor]) continue;
        return node(Op::kMul, factor, node(Op::kIfElseZero, condition, rest));
      }
    }
    return node(Op::kIfElseZero, condition, value);
  }

  Value inverse(Value a) { return {node(Op::kDiv, constant(1), a.node), a.negated}; }

  Value product(Op op, Value a, Value b) {
    if (op == Op::kDiv) b.taken = kNone;  // dividing by that zero is a real fault
    Value result{node(op, a.node, b.node), a.negated != b.negated, both(a.taken, b.taken)};
    if ((a.taken != kNone && (op == Op::kDiv || risky_[b.node])) ||
        (b.taken != kNone && risky_[a.node])) {
      result.node = node(Op::kIfElseZero, result.taken, result.node);
    }
    return result;
  }

  Value sum(Value a, Value b) {
    const int taken = a.taken == kNone || b.taken == kNone ? kNone
                      : a.taken == b.taken                 ? a.taken
                                                           : node(Op::kOr, a.taken, b.taken);
    if (a.negated == b.negated) return {node(Op::kAdd, a.node, b.node), a.negated, taken};
    if (a.negated) std::swap(a, b);
    return {node(Op::kSub, a.node, b.node), false, taken};
  }

  int both(int a, int b) {
    return a == kNone || a == b ? b : b == kNone ? a : node(Op::kAnd, a, b);
  }

  int plain(Value a) { return a.negated ? node(Op::kMul, constant(-1), a.node) : a.node; }

  int constant(double value) {
    const auto [entry, added] =
        constants_.try_emplace(std::bit_cast<std::uint64_t>(value), int(constants_.size()));
    if (added) graph_.constants.push_back(value);
    return node(Op::kConst, entry->second, 0);
  }

  int& bucket(Op op, int a, int b) {
    std::uint64_t hash = (std::uint64_t(a) << 32 | std::uint32_t(b)) * 128 + std::uint64_t(op);
    hash *= 0x9E3779B97F4A7C15;
    for (std::size_t at = hash >> 32;; ++at) {
      int& entry = table_[at & (table_.size() - 1)];
      if (entry == kNone) return entry;
      const Graph::Node& other = graph_.nodes[entry];
      if (other.op == op && other.a == a && other.b == b) return entry;
    }
  }

  int node(Op op, int a, int b) {
    auto& nodes = graph_.nodes;
    if ((op == Op::kAdd || op == Op::kMul || op == Op::kAnd || op == Op::kOr) && a > b) {
      std::swap(a, b);
    }
    if (2 * nodes.size() >= table_.size()) {
      table_.assign(2 * table_.size(), kNone);
      for (int k = 0; k < int(nodes.size()); ++k) bucket(nodes[k].op, nodes[k].a, nodes[k].b) = k;
    }
    int& entry = bucket(op, a, b);
    if (entry != kNone) return entry;
    if (is_arithmetic(op)) {
      const bool by_constant = op == Op::kDiv && nodes[b].op == Op::kConst;
      risky_.push_back((is_singular(op) && !by_constant) || op == Op::kLookUp || risky_[a] ||
                       risky_[b]);
      nodes.push_back({op, a, b, nodes[a].uniform && nodes[b].uniform && !is_of_array(op)});
    } else {
      risky_.push_back(op == Op::kConst && !std::isfinite(graph_.constants[a]));
      nodes.push_back({op, a, b, op == Op::kConst || is_shared(a)});
    }
    return entry = int(nodes.size()) - 1;
  }

  const Tape& tape_;
  std::vector<Value> values_;  // for each instruction, as are the next two
  std::vector<bool> exact_;
  std::vector<int> divisions_;
  Graph graph_;
  std::vector<bool> risky_;  // for each node, whether it may not be finite
  std::vector<int> table_;   // an open-addressed set of the nodes
  std::map<std::uint64_t, int> constants_;
};

}  // namespace

int find_slot(const Tape& tape, int table, int row, const std::array<int, kSlotCount>& rows) {
  require(table >= 0 && table < int(tape.tables.size()), "A tape names a table out of range.");
  const auto found = std::find(kSlotNames.begin(), kSlotNames.end(), tape.tables[table]);
  require(found != kSlotNames.end(), "A tape names an unknown table.");
  const int slot = int(found - kSlotNames.begin());
  require(row >= 0 && row < rows[slot], "A tape uses a row that its table does not have.");
  return slot;
}

std::vector<int> count_uses(const Graph& graph) {
  std::vector<int> uses(graph.nodes.size());
  for (const Graph::Output& output : graph.outputs) ++uses[output.node];
  for (int node = int(uses.size()) - 1; node >= 0; --node) {
    if (uses[node] == 0 || !is_arithmetic(graph.nodes[node].op)) continue;
    ++uses[graph.nodes[node].a];
    ++uses[graph.nodes[node].b];
  }
  return uses;
}

Graph simplify(const Tape& tape, const Signature& signature) {
  check_operands(tape);
  if (signature.arrays.empty()) return Builder(tape).build(signature);
  return Builder(read_array_notation(tape, signature)).build(signature);
}

}  // namespace diffmpc
