#include "model/lowering.hpp"

#include <algorithm>
#include <map>

namespace diffmpc {
namespace {

using enum GeneratedBody::Base;
using Kind = Routine::Kind;

// Generated code is fetched anew for each vector of stages, while the interpreter uses each entry
// of a matrix for several. So it is the faster where most of the work is products with matrices of
// at least so many rows, and of so many entries in all.
constexpr int kRowsOfLargeMatrix = 24, kEntriesOfLargeMatrices = 6000;
// An entry is a product and a sum, so they are most of the work if  kWorkPerEntry * entries > work.
constexpr int kWorkPerEntry = 4;
// To bound a routine's size: the most nodes that one of the graph becomes, and how many of the
// graph's an output counts as.
constexpr int kMostNodesEach = 8, kNodesPerOutput = 8;

bool suits_machine_code(const Graph& graph, std::span<const int> uses, int stride) {
  std::vector<int> scalings(graph.nodes.size());
  int work = 0, last_row = 0;
  for (std::size_t index = 0; index < graph.nodes.size(); ++index) {
    const auto [op, a, b, is_uniform] = graph.nodes[index];
    if (uses[index] == 0 || is_uniform) continue;
    if (is_of_array(op) && op != Op::kLookUp && !is_search(op)) return false;
    if (op == Op::kInput) last_row = std::max(last_row, b);
    if (op == Op::kMul && graph.nodes[a].uniform) ++scalings[b];
    if (op == Op::kMul && graph.nodes[b].uniform) ++scalings[a];
    ++work;
  }
  int entries = 0;
  for (const int count : scalings) entries += count >= kRowsOfLargeMatrix ? count : 0;
  if (entries > kEntriesOfLargeMatrices && kWorkPerEntry * entries > work) return false;
  for (const Graph::Output& output : graph.outputs) last_row = std::max(last_row, output.row);
  const std::int64_t size = graph.nodes.size() + kNodesPerOutput * graph.outputs.size();
  return std::max(kMostNodesEach * size, std::int64_t(last_row) * stride) < MachineCode::kLimit;
}

class Lowering {
 public:
  Lowering(const Graph& graph, Target target, int stages, int stride)
      : graph_(graph),
        target_(target),
        stages_(stages),
        stride_(stride),
        values_(graph.nodes.size()),
        truths_(graph.nodes.size()),
        mask_(routine_.load({kMask, 0})) {}

  GeneratedBody run(std::span<const int> uses, std::span<const int> uniforms) {
    auto compute = [&](int node) {
      values_[node] = graph_.nodes[node].uniform ? routine_.load({kUniforms, uniforms[node], true})
                                                 : lower(node);
    };
    graph_.for_each_used(uses, compute, [&](Graph::Output output) { write(output); });
    return {MachineCode(std::move(routine_), target_), std::move(slots_), std::move(sums_)};
  }

 private:
  bool fills_vector() const { return stages_ >= target_.lanes; }

  Place place_of(int slot, int row, bool is_scalar) {
    const auto index = std::ranges::find(slots_, slot) - slots_.begin();
    if (index == std::ssize(slots_)) slots_.push_back(slot);
    return {kFirstSlot + int(index), is_shared(slot) ? row : row * stride_, is_scalar};
  }

  // Spare lanes repeat a real stage: stray values would send libmvec down its slow path.
  Traced read(int slot, int row) {
    const Traced all = routine_.load(place_of(slot, row, stages_ == 1));
    if (fills_vector() || stages_ == 1) return all;
    return select(mask_, all, routine_.load(place_of(slot, row, true)));
  }

  void write(Graph::Output output) {
    const Traced value = values_[output.node];
    if (is_shared(output.slot)) {
      if (graph_.is_zero(output.node)) return;
      if (stages_ == 1) {
        const Place total = place_of(output.slot, output.row, true);
        return routine_.store(total, routine_.load(total) + value);
      }
      const int lanes = target_.lanes, first = output.row / lanes * lanes;
      const auto [group, is_new] = groups_.try_emplace({output.slot, first}, int(sums_.size()));
      if (is_new) sums_.push_back({output.slot, first});
      const Place sum{kSums, (group->second * lanes + output.row - first) * lanes};
      const Traced term = only(mask_, value);
      return routine_.store(sum, routine_.load(sum) + term);
    }
    const Place place = place_of(output.slot, output.row, stages_ == 1);
    const bool is_whole = fills_vector() || stages_ == 1;
    routine_.store(place, is_whole ? value : select(mask_, value, routine_.load(place)));
  }

  // The mask of where a node is not zero.
  Traced truth(int node) {
    if (truths_[node].is_zero()) truths_[node] = compare(values_[node], Relation::kNotEqual, {});
    return truths_[node];
  }

  Traced lower(int node) {
    const auto [op, first, second, is_uniform] = graph_.nodes[node];
    if (op == Op::kInput) return read(first, second);
    const Traced a = values_[first], b = values_[second];
    auto holds = [&](Traced mask) { return only(truths_[node] = mask, routine_.constant(1)); };
    auto sign_bit = [&] { return routine_.constant(-0.0); };
    auto ignoring_nan = [&](Traced both) {
      return select(compare(b, Relation::kEqual, b), both, a);
    };
    auto with_sign = [&](Traced size, Traced sign) {
      const Traced magnitude = unless(sign_bit(), size);
      return magnitude | only(sign_bit(), sign);
    };
    // clang-format off
    switch (op) {
      case Op::kAdd: return a + b;
      case Op::kSub: return a - b;
      case Op::kMul: return a * b;
      case Op::kDiv: return a / b;
      case Op::kSqrt: return routine_.apply(Kind::kSqrt, a);
      case Op::kFloor: return routine_.apply(Kind::kRound, a, int(Rounding::kDown));
      case Op::kCeil: return routine_.apply(Kind::kRound, a, int(Rounding::kUp));
      case Op::kAbs: return unless(sign_bit(), a);
      case Op::kCopySign: return with_sign(a, b);
      case Op::kMin: return ignoring_nan(min(a, b));
      case Op::kMax: return ignoring_nan(max(a, b));
      case Op::kIfElseZero: return only(truth(first), b);
      case Op::kNot: return holds(compare(a, Relation::kEqual, {}));
      case Op::kLess: return holds(compare(a, Relation::kLess, b));
      case Op::kLessEqual: return holds(compare(a, Relation::kLessEqual, b));
      case Op::kEqual: return holds(compare(a, Relation::kEqual, b));
      case Op::kNotEqual: return holds(compare(a, Relation::kNotEqual, b));
      case Op::kAnd: return holds(only(truth(first), truth(second)));
      case Op::kOr: return holds(truth(first) | truth(second));
      default: break;
    }
    // clang-format on
    if (op == Op::kSign) {
      const Traced unit = with_sign(routine_.constant(1), a);
      return select(unless(sign_bit(), a) > Traced{}, unit, a);
    }
    if (!is_of_array(op)) return routine_.call({vector_function(op)}, a, b);
    const std::uint64_t array = array_argument(graph_.integer(second), graph_.shape(second).size());
    return routine_.call({vector_function(op), array}, a, a);
  }

  const Graph& graph_;
  const Target target_;
  const int stages_, stride_;
  Routine routine_;
  std::vector<Traced> values_, truths_;  // for each node
  const Traced mask_;
  std::vector<int> slots_;
  std::vector<GeneratedBody::Sums> sums_;
  std::map<std::pair<int, int>, int> groups_;  // the index of each of those
};

}  // namespace

std::optional<GeneratedBody> generate_body(const Graph& graph, std::span<const int> uses,
                                           std::span<const int> uniforms, int stages, int stride) {
  const std::optional<Target> target = native_target();
  if (!target || graph.outputs.empty() || !suits_machine_code(graph, uses, stride))
    return std::nullopt;
  return Lowering(graph, *target, stages, stride).run(uses, uniforms);
}

}  // namespace diffmpc
