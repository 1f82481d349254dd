// Scheduling and register allocation.
#include "model/program.hpp"

#include <map>
#include <queue>

#include "model/selection.hpp"

namespace diffmpc {
namespace {

using Code = Program::Code;

// The earliest instruction left goes next, with all of its form that are ready and not far ahead.
// A wider window makes longer runs, and keeps more values alive.
std::vector<int> schedule(const Selection& selection) {
  constexpr int kWindow = 1024;
  const int count = int(selection.instructions.size());
  std::vector<std::vector<int>> readers(count);
  std::vector<int> missing(count), order, wave;
  std::map<Program::Form, std::priority_queue<int, std::vector<int>, std::greater<>>> ready;
  auto queue_of = [&](int index) -> auto& { return ready[selection.instructions[index].form]; };
  for (int index = 0; index < count; ++index) {
    for (const auto [source, is_value] : selection.operands_of(index)) {
      if (is_value) readers[source].push_back(index);
      missing[index] += is_value;
    }
    if (missing[index] == 0) queue_of(index).push(index);
  }

  std::vector<bool> done(count);
  for (int earliest = 0; earliest < count; ++earliest) {
    if (done[earliest]) continue;
    auto& queue = queue_of(earliest);
    auto in_reach = [&] { return !queue.empty() && queue.top() < earliest + kWindow; };
    while (in_reach()) {
      // The members of a wave are independent, so the processor overlaps them.
      for (wave.clear(); in_reach(); queue.pop()) wave.push_back(queue.top());
      for (const int index : wave) {
        done[index] = true;
        order.push_back(index);
        for (const int reader : readers[index]) {
          if (--missing[reader] == 0) queue_of(reader).push(reader);
        }
      }
    }
  }
  return order;
}

// The register freed last is reused first, as it is the likeliest to be in the cache.
void encode(const Selection& selection, const std::vector<int>& order, int register_size,
            Program& program) {
  std::vector<int> reads_left(order.size());
  for (const auto [source, is_value] : selection.operands) {
    if (is_value) ++reads_left[source];
  }
  std::vector<std::uint32_t> offset(order.size());
  std::map<int, std::vector<std::uint32_t>> free;  // by the number of registers
  auto allocate = [&](int count) {
    std::vector<std::uint32_t>& unused = free[count];
    if (unused.empty()) {
      unused.push_back(std::uint32_t(program.register_doubles));
      program.register_doubles += std::size_t(count) * register_size;
      require(program.register_doubles < 1u << 31, "The model is too large: it needs over 16 GiB.");
    }
    const std::uint32_t first = unused.back();
    unused.pop_back();
    return first;
  };
  for (const int index : order) {
    const Program::Form& form = selection.instructions[index].form;
    if (program.runs.empty() || program.runs.back().form != form) program.runs.push_back({form, 0});
    ++program.runs.back().count;
    auto release = [&](int value) {
      free[selection.instructions[value].form.results].push_back(offset[value]);
    };
    // Only a single result may overwrite an operand.
    if (form.results > 1 || form.code == Code::kOuter) offset[index] = allocate(form.results);
    for (const auto [number, is_value] : selection.operands_of(index)) {
      program.operands.push_back(is_value ? offset[number] : number);
      if (is_value && --reads_left[number] == 0) release(number);
    }
    if (form.results == 0) continue;
    if (form.results == 1 && form.code != Code::kOuter) offset[index] = allocate(1);
    program.operands.push_back(offset[index]);
    if (reads_left[index] == 0) release(index);
  }
}

// Returns the step of each uniform node that is used.
std::vector<int> write_prologue(const Graph& graph, std::span<const int> uses, Program& program) {
  std::vector<int> steps(uses.size());
  for (std::size_t node = 0; node < uses.size(); ++node) {
    const auto [op, a, b, is_uniform] = graph.nodes[node];
    if (uses[node] == 0) continue;
    program.uniform &= is_uniform;
    if (!is_uniform) continue;
    steps[node] = int(program.prologue.size());
    program.prologue.push_back(is_arithmetic(op) ? Program::Step{op, steps[a], steps[b]}
                                                 : Program::Step{op, a, b});
  }
  return steps;
}

}  // namespace

Program compile(const Tape& tape, const Signature& signature) {
  return compile(simplify(tape, signature), signature);
}

Program compile(const Graph& graph, const Signature& signature, bool may_generate) {
  Program program;
  program.constants = graph.constants;
  const std::vector<int> uses = count_uses(graph), uniforms = write_prologue(graph, uses, program);
  if (may_generate) {
    program.generated = generate_body(graph, uses, uniforms, signature.stages, signature.stride);
  }
  if (program.generated) {
    const std::size_t lanes = register_size(1);
    program.register_doubles =
        program.generated->code.frame_doubles() + program.generated->sums.size() * lanes * lanes;
  } else {
    const Selection selection = select_instructions(graph, uses, uniforms, program);
    encode(selection, schedule(selection), register_size(signature.stages), program);
  }
  return program;
}

}  // namespace diffmpc
