// Registers are allocated by Belady's rule: the value that is next needed latest gives way. A value
// in memory is read from there wherever the instruction allows it.
#include "codegen/emitter.hpp"

#include <algorithm>
#include <climits>
#include <optional>
#include <unordered_map>
#include <utility>

#include "codegen/x86.hpp"

namespace diffmpc {
namespace {

using enum Routine::Kind;
using Node = Routine::Node;
using x86::Operand;
constexpr int kNone = Routine::kNone, kNever = INT_MAX;

// A product with no other use is fused with its sum. The target plays no part in that, so all
// numbers of lanes round alike.
void fuse_products(std::vector<Node>& nodes) {
  std::vector<int> uses(nodes.size());
  for (int index = int(nodes.size()) - 1; index >= 0; --index) {
    if (uses[index] == 0 && nodes[index].kind != kStore) continue;
    for (const int operand : nodes[index].operands) {
      if (operand != kNone) ++uses[operand];
    }
  }
  auto is_fusable = [&](int index) { return nodes[index].kind == kMul && uses[index] == 1; };
  for (Node& node : nodes) {
    if (node.kind != kAdd && node.kind != kSub) continue;
    const int left = node.operands[0], right = node.operands[1];
    if (!is_fusable(left) && !is_fusable(right)) continue;
    const bool is_right = is_fusable(right);
    const auto factors = nodes[is_right ? right : left].operands;
    node = {node.kind == kAdd ? kProductPlus
            : is_right        ? kMinusProduct
                              : kProductMinus,
            {factors[0], factors[1], is_right ? left : right}};
  }
}

class Emitter {
 public:
  Emitter(const Routine& routine, Target target, const double* constants)
      : routine_(routine),
        lanes_(target.lanes),
        assembler_(target, constants),
        values_(routine.nodes.size()),
        later_uses_(routine.nodes.size()),
        holders_(assembler_.vector_registers(), kNone) {}

  Emitted run() {
    link_uses();
    for (now_ = 0; now_ < int(values_.size()); ++now_) {
      const Node& node = routine_.nodes[now_];
      if (!is_needed(now_)) continue;
      if (node.kind == kLoad) {
        set_home(now_, routine_.places[node.detail]);
      } else if (node.kind == kConstant) {
        values_[now_].home = {Operand::kConstants, node.detail, true};
      } else if (node.kind == kStore) {
        emit_store(node);
      } else if (node.kind == kCall) {
        emit_call(node);
      } else if (node.kind >= kProductPlus) {
        emit_multiply_add(node);
      } else {
        emit_plain(node);
      }
    }
    return {assembler_.finish(), std::size_t(frame_slots_) * lanes_};
  }

 private:
  struct Value {
    int next_use = kNever, vector = kNone;
    std::optional<Place> home;  // memory that holds it
  };

  bool is_needed(int index) const {
    return values_[index].next_use != kNever || routine_.nodes[index].kind == kStore;
  }

  void link_uses() {
    for (int index = int(values_.size()) - 1; index >= 0; --index) {
      if (!is_needed(index)) continue;
      const auto operands = routine_.nodes[index].operands;
      for (int k = 0; k < 3 && operands[k] != kNone; ++k) {
        later_uses_[index][k] = values_[operands[k]].next_use;
      }
      for (int k = 0; k < 3 && operands[k] != kNone; ++k) values_[operands[k]].next_use = index;
    }
  }

  // The first use of an operand after the present node.
  int later_use(int value) const {
    const auto& operands = routine_.nodes[now_].operands;
    return later_uses_[now_][std::ranges::find(operands, value) - operands.begin()];
  }

  static std::int64_t key_of(Place place) { return std::int64_t(place.base) << 32 | place.offset; }

  void set_home(int value, Place place) {
    values_[value].home = place;
    residents_.emplace(key_of(place), value);
  }

  bool in_register(int value) const { return values_[value].vector != kNone; }

  Operand operand_of(int value) const {
    return in_register(value) ? Operand{values_[value].vector}
                              : Operand{kNone, *values_[value].home};
  }

  void hold(int value, int vector) { holders_[values_[value].vector = vector] = value; }

  void vacate(int vector) {
    if (holders_[vector] == kNone) return;
    Value& value = values_[std::exchange(holders_[vector], kNone)];
    value.vector = kNone;
    if (value.home) return;
    if (free_slots_.empty()) free_slots_.push_back(lanes_ * frame_slots_++);
    value.home = {Operand::kFrame, free_slots_.back()};
    free_slots_.pop_back();
    assembler_.store(*value.home, vector);
  }

  // Never one of the present node's operands, whose next use is the soonest of all.
  int free_register() {
    const auto chosen = std::ranges::max_element(
        holders_, {}, [&](int value) { return value == kNone ? kNever : values_[value].next_use; });
    const int vector = int(chosen - holders_.begin());
    vacate(vector);
    return vector;
  }

  int fetch(int value) {
    if (!in_register(value)) {
      const int vector = free_register();
      assembler_.move(vector, operand_of(value));
      hold(value, vector);
    }
    return values_[value].vector;
  }

  Operand readable(const Node& node, int value) {
    if (!in_register(value) && !assembler_.can_read(node.kind, *values_[value].home)) fetch(value);
    return operand_of(value);
  }

  // Of two operands, one may stay in memory. Returns whether that had better be `a`.
  bool stays_rather(const Node& node, int a, int b) const {
    auto may_stay = [&](int value) {
      return !in_register(value) && assembler_.can_read(node.kind, *values_[value].home);
    };
    return may_stay(a) && (!may_stay(b) || later_use(a) > later_use(b));
  }

  // Moves on past the present node's reading of its operands.
  void release_operands(const Node& node) {
    for (const int index : node.operands) {
      if (index == kNone) break;
      Value& value = values_[index];
      if ((value.next_use = later_use(index)) != kNever) continue;
      if (value.vector != kNone) holders_[std::exchange(value.vector, kNone)] = kNone;
      if (value.home && value.home->base == Operand::kFrame)
        free_slots_.push_back(value.home->offset);
      value.home.reset();
    }
  }

  void emit_plain(const Node& node) {
    auto [first, last, none] = node.operands;
    if (last == kNone) std::swap(first, last);
    const bool commutes = node.kind == kAdd || node.kind == kMul || node.kind == kAnd;
    if (commutes && stays_rather(node, first, last)) std::swap(first, last);
    const int first_vector = first == kNone ? kNone : fetch(first);
    const Operand last_operand = readable(node, last);
    // Before the operands' slots are free, as making room could overwrite one.
    const bool reuses = std::ranges::any_of(node.operands, [&](int value) {
      return value != kNone && in_register(value) && later_use(value) == kNever;
    });
    if (!reuses) free_register();
    release_operands(node);
    hold(now_, free_register());
    assembler_.compute(node.kind, node.detail, values_[now_].vector, first_vector, last_operand);
  }

  // The result overwrites one operand: if possible one that ends here, or else one that has to be
  // loaded anyway.
  void emit_multiply_add(const Node& node) {
    auto rank = [&](int value) {
      return std::pair(in_register(value) ? 2 * (later_use(value) == kNever) : 1, later_use(value));
    };
    const auto [a, b, c] = node.operands;
    const bool in_addend = rank(c) >= std::max(rank(a), rank(b));
    const int overwritten = in_addend ? c : rank(a) > rank(b) ? a : b;
    int second = overwritten == a && !in_addend ? b : a, third = in_addend ? b : c;
    const bool exchanges = stays_rather(node, second, third);
    if (exchanges) std::swap(second, third);
    const int second_vector = fetch(second);
    const Operand third_operand = readable(node, third);

    int vector = values_[overwritten].vector;
    if (vector == kNone || later_use(overwritten) != kNever) {
      vector = free_register();
      assembler_.move(vector, operand_of(overwritten));
    }
    using enum x86::Order;
    assembler_.multiply_add(node.kind,
                            in_addend   ? k231
                            : exchanges ? k132
                                        : k213,
                            vector, second_vector, third_operand);
    release_operands(node);
    hold(now_, vector);
  }

  void emit_store(const Node& node) {
    const Place place = routine_.places[node.detail];
    const int stored = node.operands[0];
    const auto [begin, end] = residents_.equal_range(key_of(place));
    for (auto resident = begin; resident != end; ++resident) {
      Value& value = values_[resident->second];
      if (value.next_use == kNever) continue;
      fetch(resident->second);
      value.home.reset();
    }
    residents_.erase(begin, end);
    assembler_.store(place, fetch(stored));
    release_operands(node);
    const Value& value = values_[stored];
    if (value.next_use != kNever && !value.home && !place.is_scalar) set_home(stored, place);
  }

  void emit_call(const Node& node) {
    const auto [a, b, none] = node.operands;
    // Register 0 is written first, so it must not be where `b` comes from.
    if (b != a && values_[b].vector == 0) vacate(0);
    const Operand first = operand_of(a), second = operand_of(b);
    for (int vector = 0; vector < int(holders_.size()); ++vector) {
      const int value = holders_[vector];
      if ((value != a && value != b) || later_use(value) != kNever) vacate(vector);
    }
    assembler_.move(0, first);
    if (b != a) assembler_.move(1, second);
    if (b == a) assembler_.move(1, {0});
    assembler_.call(routine_.calls[node.detail]);
    release_operands(node);
    hold(now_, 0);
  }

  const Routine& routine_;
  const int lanes_;
  x86::Assembler assembler_;
  std::vector<Value> values_;                             // for each node
  std::vector<std::array<int, 3>> later_uses_;            // for each operand of each node
  std::vector<int> holders_;                              // the value in each register
  std::unordered_multimap<std::int64_t, int> residents_;  // the values whose home is at a place
  std::vector<int> free_slots_;
  int frame_slots_ = 0, now_ = 0;
};

}  // namespace

Emitted emit(Routine routine, Target target, const double* constants) {
  fuse_products(routine.nodes);
  return Emitter(routine, target, constants).run();
}

}  // namespace diffmpc
