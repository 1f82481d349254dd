#include "codegen/routine.hpp"

#include <algorithm>
#include <bit>
#include <numeric>

namespace diffmpc {
namespace {

using enum Routine::Kind;

Traced binary(Routine::Kind kind, Traced a, Traced b, int detail = 0) {
  return (a.is_zero() ? b : a).routine->apply(kind, a, b, detail);
}

}  // namespace

Traced Routine::add(Node node) {
  nodes.push_back(node);
  return {this, int(nodes.size()) - 1};
}

Traced Routine::load(Place place) {
  places.push_back(place);
  return add({.kind = kLoad, .detail = int(places.size()) - 1});
}

void Routine::store(Place place, Traced value) {
  places.push_back(place);
  apply(kStore, value, int(places.size()) - 1);
}

Traced Routine::constant(double value) {
  for (std::size_t index = 0; index < constants.size(); ++index) {
    if (std::bit_cast<std::uint64_t>(constants[index]) == std::bit_cast<std::uint64_t>(value)) {
      return constant_nodes_[index];
    }
  }
  constants.push_back(value);
  return constant_nodes_.emplace_back(
      add({.kind = kConstant, .detail = int(constants.size()) - 1}));
}

Traced Routine::call(Call call, Traced a, Traced b) {
  calls.push_back(call);
  return apply(kCall, a, b, int(calls.size()) - 1);
}

Traced Routine::apply(Kind kind, Traced a, int detail) {
  return add({kind, {node_of(a), kNone, kNone}, detail});
}

Traced Routine::apply(Kind kind, Traced a, Traced b, int detail) {
  return add({kind, {node_of(a), node_of(b), kNone}, detail});
}

void Routine::hoist_stores() {
  std::vector<int> order(nodes.size()), moved_to(nodes.size());
  std::iota(order.begin(), order.end(), 0);
  std::ranges::stable_sort(order, {}, [&](int index) {
    const int value = nodes[index].operands[0];
    return nodes[index].kind == kStore && nodes[value].kind > kConstant ? value : index;
  });
  std::vector<Node> sorted;
  for (const int index : order) {
    moved_to[index] = int(sorted.size());
    for (int& operand : sorted.emplace_back(nodes[index]).operands) {
      if (operand != kNone) operand = moved_to[operand];
    }
  }
  nodes = std::move(sorted);
}

Traced operator+(Traced a, Traced b) {
  return a.is_zero() ? b : b.is_zero() ? a : binary(kAdd, a, b);
}
Traced operator-(Traced a, Traced b) { return b.is_zero() ? a : binary(kSub, a, b); }
Traced operator-(Traced a) { return -1 * a; }
Traced operator*(Traced a, Traced b) {
  return a.is_zero() || b.is_zero() ? Traced{} : binary(kMul, a, b);
}
Traced operator*(double a, Traced b) { return b.is_zero() ? b : b.routine->constant(a) * b; }
Traced operator/(Traced a, Traced b) { return binary(kDiv, a, b); }
Traced operator/(double a, Traced b) { return b.routine->constant(a) / b; }
Traced min(Traced a, Traced b) { return binary(kMin, a, b); }
Traced max(Traced a, Traced b) { return binary(kMax, a, b); }
Traced compare(Traced a, Relation relation, Traced b) {
  return binary(kCompare, a, b, int(relation));
}
Traced operator|(Traced a, Traced b) { return binary(kOr, a, b); }
Traced only(Traced mask, Traced value) { return binary(kAnd, mask, value); }
Traced unless(Traced mask, Traced value) { return binary(kAndNot, mask, value); }

}  // namespace diffmpc
