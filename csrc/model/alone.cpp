#include "model/alone.hpp"

#include "linalg/arena.hpp"
#include "model/interpreter.hpp"

namespace diffmpc {

std::vector<double> evaluate_alone(const Tape& tape, std::span<const WholeArray> arrays,
                                   std::span<const double> inputs, int outputs, int points,
                                   bool may_generate) {
  require(points > 0 && outputs >= 0, "An evaluation needs a point.");
  Signature signature = signature_with(arrays, points, points);
  signature.reads[kStageParameters] = int(inputs.size() / points);
  signature.writes[kRows] = outputs;
  const Program program = compile(simplify(tape, signature), signature, may_generate);

  std::vector<double*> values(kArraySlots * arrays.size());
  for (int index = 0; const WholeArray& array : arrays) {
    values[array_number(index++, kArrays)] = const_cast<double*>(array.values.data());
  }
  Arena arena(SIZE_MAX);
  const std::size_t size = std::size_t(outputs) * points;
  Bindings bindings{};
  bindings.arrays = values.data();
  bindings[kRows] = arena.take<double>(size);
  bindings[kStageParameters] = arena.take<double>(inputs.size());
  std::ranges::copy(inputs, bindings[kStageParameters]);
  double* const uniforms = arena.take<double>(program.prologue.size());
  run_prologue(program, bindings, uniforms);
  run_body(program, bindings, points, 0, points, uniforms,
           arena.take<double>(program.register_doubles));
  return {bindings[kRows], bindings[kRows] + size};
}

}  // namespace diffmpc
