#include "batch/lane.hpp"

#include "batch/fields.hpp"

namespace diffmpc {

Lane::Lane(const Kernel& kernel, double* registers, Arena& arena)
    : kernel_(kernel),
      nlp_(*kernel.problem, kernel.programs, registers, arena),
      sources_(kernel.ports.size()) {}

void Lane::begin_batch(PartialSums* sums) {
  sums_ = sums;
  for (int index = 0; const WholeArray& array : nlp_.problem.arrays) {
    nlp_.evaluator.set_array(index, array.values.data(), array.is_valid);
    nlp_.evaluator.bind_array(kArraySeeds, index++, nullptr);
  }
  const Inputs& inputs = nlp_.evaluator.inputs;
  const auto stage_values = kernel_.defaults.begin() + nlp_.problem.dims.shared_parameters;
  std::copy(kernel_.defaults.begin(), stage_values, inputs.shared.data);
  std::copy(stage_values, kernel_.defaults.end(), inputs.stage.data);
  std::ranges::copy(nlp_.problem.default_x0, inputs.x0.data);
  inputs.smoothing.fill(0);
  std::ranges::fill(sources_, nullptr);
  new_batch_ = has_new_shared_ = true;
}

// An array that the problems share is read once a batch.
void Lane::read_inputs(const Batch& batch, std::int64_t problem) {
  for (const Stream& stream : batch.operands) {
    const Field field = stream.port->field;
    if (!is_input(field)) continue;
    const char* const part = batch.locate(stream, problem);
    if (std::exchange(sources_[stream.port - kernel_.ports.data()], part) == part) continue;
    Batch::read(stream, part, table_of(nlp_.evaluator.inputs, field).data);
    has_new_shared_ |= field == Field::kShared;
  }
  for (const Stream& stream : batch.arrays) {
    const char* const part = batch.locate(stream, problem);
    if (std::exchange(sources_[stream.port - kernel_.ports.data()], part) == part) continue;
    const std::span values = batch.values_of(stream, problem);
    nlp_.evaluator.set_array(stream.port->places[0], values.data(),
                             stream.is_known_finite || are_finite(values));
  }
  nlp_.evaluator.notice_inputs(std::exchange(has_new_shared_, false));
}

void Lane::start(Batch& batch, std::int64_t problem) {
  read_inputs(batch, problem);
  frames_.select();
  run(task_.emplace(process(batch, problem)).handle());
}

void Lane::resume() {
  frames_.select();
  run(nlp_.system.waiting);
}

void Lane::run(std::coroutine_handle<> handle) {
  handle.resume();
  if (task_->handle().done()) task_.reset();
}

}  // namespace diffmpc
