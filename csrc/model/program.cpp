// Instruction selection and register allocation.
#include "model/program.hpp"

#include <algorithm>

#include "model/graph.hpp"

namespace diffmpc {
namespace {

using Code = Program::Code;
using Instruction = Program::Instruction;
constexpr int kNone = -1;

// Calls visit on each field of the instruction that names a register to read.
template <class Visit>
void for_each_read(Instruction& instruction, Visit visit) {
  auto& [code, op, out, a, b, c, d] = instruction;
  auto all = [&](auto&... fields) { (visit(fields), ...); };
  // clang-format off
  switch (code) {
    case Code::kLoad: case Code::kBroadcast: return;
    case Code::kStore: case Code::kAccumulate: return all(c);
    case Code::kShift: case Code::kReflect: case Code::kScale: case Code::kReciprocal: return all(b);
    case Code::kMulAdd: case Code::kMulSub: case Code::kSubMul: return all(a, b, c);
    case Code::kScaleAdd: case Code::kScaleSub: return all(b, c);
    case Code::kMulAddMul: case Code::kMulSubMul: return all(a, b, c, d);
    case Code::kScaleAddMul: case Code::kScaleSubMul: return all(b, c, d);
    case Code::kScaleAddScale: return all(b, d);
    default: return all(a, b);
  }
  // clang-format on
}

// Emits instructions whose register fields hold the index of the defining instruction.
class Selector {
 public:
  Selector(const Graph& graph, Program& program)
      : graph_(graph),
        nodes_(graph.nodes),
        program_(program),
        uses_(nodes_.size()),
        absorbed_(nodes_.size()),
        uniform_(nodes_.size(), kNone),
        negated_(nodes_.size(), kNone),
        value_(nodes_.size(), kNone) {}

  void run() {
    count_uses();
    std::vector<Graph::Output> outputs = graph_.outputs;
    std::ranges::stable_sort(outputs, {}, &Graph::Output::node);
    auto output = outputs.begin();
    for (int node = 0; node < int(nodes_.size()); ++node) {
      if (uses_[node] == 0 || absorbed_[node]) continue;
      if (nodes_[node].uniform) {
        add_step(node);
      } else {
        value_[node] = select(nodes_[node]);
        program_.uniform = false;
      }
      for (; output != outputs.end() && output->node == node; ++output) {
        const Code code = is_shared(output->slot) ? Code::kAccumulate : Code::kStore;
        emit(code, output->slot, output->row, value(node));
      }
    }
  }

 private:
  void count_uses() {
    for (const Graph::Output& output : graph_.outputs) ++uses_[output.node];
    for (int node = int(nodes_.size()) - 1; node >= 0; --node) {
      if (uses_[node] == 0 || !is_arithmetic(nodes_[node].op)) continue;
      ++uses_[nodes_[node].a];
      ++uses_[nodes_[node].b];
    }
    // A product with no other use is computed inside the sum that uses it.
    for (int node = 0; node < int(nodes_.size()); ++node) {
      const auto [op, a, b, uniform] = nodes_[node];
      if (uses_[node] == 0 || (op != Op::kAdd && op != Op::kSub)) continue;
      if (nodes_[a].uniform || nodes_[b].uniform) continue;
      for (int term : {a, b}) absorbed_[term] = nodes_[term].op == Op::kMul && uses_[term] == 1;
    }
  }

  int add_step(Op op, int a, int b) {
    program_.prologue.push_back({op, a, b});
    return int(program_.prologue.size()) - 1;
  }

  void add_step(int node) {
    const auto [op, a, b, uniform] = nodes_[node];
    uniform_[node] = is_arithmetic(op) ? add_step(op, uniform_[a], uniform_[b]) : add_step(op, a, b);
  }

  int uniform(int node, bool negate = false) {
    if (!negate) return uniform_[node];
    if (negated_[node] == kNone) negated_[node] = add_step(Op::kNeg, uniform_[node], uniform_[node]);
    return negated_[node];
  }

  int value(int node) {
    return nodes_[node].uniform ? emit(Code::kBroadcast, uniform_[node]) : value_[node];
  }

  int emit(Code code, int a, int b = 0, int c = 0, int d = 0, Op op = Op::kAssign) {
    program_.body.push_back({code, std::uint8_t(op), 0, a, b, c, d});
    return int(program_.body.size()) - 1;
  }

  struct Product {
    bool scaled;  // `a` is a uniform
    int a, b;
  };

  // `negate` takes effect only in a scaled product, where it is free.
  Product product(const Graph::Node& node, bool negate = false) {
    int a = node.a, b = node.b;
    if (nodes_[b].uniform) std::swap(a, b);
    return {nodes_[a].uniform, nodes_[a].uniform ? uniform(a, negate) : value_[a], value_[b]};
  }

  int select(const Graph::Node& node) {
    const auto [op, a, b, is_uniform] = node;
    if (op == Op::kInput) return emit(Code::kLoad, a, b);
    if (op == Op::kAdd || op == Op::kSub) return select_sum(a, b, op == Op::kSub);
    if (op == Op::kMul) {
      const Product p = product(node);
      return emit(p.scaled ? Code::kScale : Code::kMul, p.a, p.b);
    }
    if (op == Op::kDiv && nodes_[a].uniform) return emit(Code::kReciprocal, uniform(a), value_[b]);
    const Code code = op == Op::kDiv          ? Code::kDiv
                      : op == Op::kIfElseZero ? Code::kIfElseZero
                                              : Code::kOther;
    const int first = value(a);
    return emit(code, first, value(b), 0, 0, op);
  }

  int select_sum(int a, int b, bool minus) {
    if (nodes_[a].uniform) return emit(minus ? Code::kReflect : Code::kShift, uniform(a), value_[b]);
    if (nodes_[b].uniform) return emit(Code::kShift, uniform(b, minus), value_[a]);
    if (absorbed_[a] && absorbed_[b]) {
      const Product p = product(nodes_[a]), q = product(nodes_[b], minus);
      if (q.scaled) {
        return emit(p.scaled ? Code::kScaleAddScale : Code::kScaleAddMul, q.a, q.b, p.a, p.b);
      }
      const Code code = p.scaled ? (minus ? Code::kScaleSubMul : Code::kScaleAddMul)
                                 : (minus ? Code::kMulSubMul : Code::kMulAddMul);
      return emit(code, p.a, p.b, q.a, q.b);
    }
    if (absorbed_[a]) {
      const Product p = product(nodes_[a]);
      const Code code = p.scaled ? (minus ? Code::kScaleSub : Code::kScaleAdd)
                                 : (minus ? Code::kMulSub : Code::kMulAdd);
      return emit(code, p.a, p.b, value_[b]);
    }
    if (absorbed_[b]) {
      const Product q = product(nodes_[b], minus);
      const Code code = q.scaled ? Code::kScaleAdd : minus ? Code::kSubMul : Code::kMulAdd;
      return emit(code, q.a, q.b, value_[a]);
    }
    return emit(minus ? Code::kSub : Code::kAdd, value_[a], value_[b]);
  }

  const Graph& graph_;
  const std::vector<Graph::Node>& nodes_;
  Program& program_;
  std::vector<int> uses_;
  std::vector<bool> absorbed_;
  std::vector<int> uniform_, negated_, value_;
};

// The register freed last is reused first, as it is the likeliest to be in the cache.
void allocate_registers(Program& program) {
  auto& body = program.body;
  std::vector<int> last_read(body.size(), kNone), free;
  for (int index = 0; index < int(body.size()); ++index) {
    for_each_read(body[index], [&](int source) { last_read[source] = index; });
  }
  for (int index = 0; index < int(body.size()); ++index) {
    for_each_read(body[index], [&](std::int32_t& field) {
      const int source = field;
      field = body[source].out;
      if (last_read[source] != index) return;
      last_read[source] = kNone;
      free.push_back(field);
    });
    if (body[index].code == Code::kStore || body[index].code == Code::kAccumulate) continue;
    if (free.empty()) free.push_back(program.registers++);
    body[index].out = free.back();
    free.pop_back();
  }
}

}  // namespace

Program compile(const Tape& tape, const Signature& signature) {
  const Graph graph = simplify(tape, signature);
  Program program;
  program.constants = graph.constants;
  Selector(graph, program).run();
  allocate_registers(program);
  return program;
}

}  // namespace diffmpc
