#include "batch/lane.hpp"

#include "batch/sums.hpp"
#include "nlp/sensitivity.hpp"
#include "nlp/solver.hpp"

namespace diffmpc {
namespace {

using Stream = Batch::Stream;

Table table_of(const Inputs& inputs, Field field) {
  const Table tables[] = {inputs.shared, inputs.stage, inputs.x0, inputs.smoothing};
  return tables[int(field) - int(Field::kShared)];
}

Table table_of(const Outputs& outputs, Field field) {
  const Table tables[] = {outputs.z, outputs.lambda, outputs.y, outputs.slack, outputs.cost};
  return tables[int(field) - int(Field::kVariables)];
}

// Inline, as a call of memcpy takes longer than a row's copy.
DIFFMPC_INLINE void copy_stages(void* to, const void* from, int stages) {
  auto copy = [=](int stage, auto count) __attribute__((always_inline)) {
    std::memcpy(static_cast<char*>(to) + 8 * stage, static_cast<const char*>(from) + 8 * stage,
                8 * count);
  };
  if (stages < kLanes) return copy(0, stages);
  for (int stage = 0; stage < stages; stage += kLanes)
    copy(std::min(stage, stages - kLanes), kLanes);
}

// Calls move(row, part of the state, stages) in the order that state_size describes.
template <class Move>
void for_each_state_row(const Problem& problem, const Iterate& iterate, char* state, Move move) {
  const Dimensions dims = problem.dims;
  const std::size_t bytes = dims.stages * sizeof(double);
  state += sizeof(Findings);
  auto all_rows = [&](Table table, int rows) {
    for (int row = 0; row < rows; ++row, state += bytes) move(table.row(row), state, dims.stages);
  };
  all_rows(iterate.z, dims.nz());
  all_rows(iterate.gradient, dims.nz());
  all_rows(iterate.lambda, dims.nx);
  all_rows(iterate.rows, dims.rows);
  for (int s = 0; s < 2; ++s) {
    all_rows(iterate.mu[s], dims.rows);
    if (problem.any_soft) all_rows(iterate.slack[s], dims.rows);
  }
  for (Table table : {iterate.thresholds, iterate.prices}) {
    if (problem.has_kinks) all_rows(table, dims.rows);
  }
  for (const Segment& segment : problem.segments) {
    Segment::for_each(segment.roots, [&](const Segment::Root& root, int) {
      for (int i = 0; i < root.size; ++i, state += segment.count * sizeof(double)) {
        move(iterate.roots.row(root.offset + i) + segment.first, state, segment.count);
      }
    });
  }
}

class SolveLane final : public Lane {
 public:
  SolveLane(const Kernel& kernel, Backend& backend, double* registers, Arena& arena)
      : Lane(kernel, registers, arena),
        solver_(nlp_, backend, kernel.settings.options, arena),
        slack_(row_table(nlp_.problem, arena)),
        cost_(arena, 1, 1),
        given_(nlp_.problem.dims, arena) {}

 private:
  Outputs outputs() const {
    return {solver_.solution().z, solver_.solution().lambda, solver_.solution().y, slack_, cost_};
  }

  Task<bool> process(Batch& batch, std::int64_t problem) override {
    const bool guessed = read_guess(batch, problem);
    bool wants_differentiable = false;
    solver_.sqp.log.open({});
    for (const Stream& stream : batch.results) {
      wants_differentiable |= stream.port->field == Field::kDifferentiable;
      if (stream.port->field != Field::kLog) continue;
      solver_.sqp.log.open({batch.locate(stream, problem), std::size_t(stream.size) * 4});
    }
    const Status status = co_await solver_.solve(guessed);
    write_results(batch, problem, status);
    if (status != Status::kSuccess && nlp_.serves_width()) batch.record_failure(problem, status);

    // Last, so that asking changes no other result.
    bool differentiable = wants_differentiable && status == Status::kSuccess;
    if (differentiable) {
      mark_given_parameters(batch);
      differentiable = co_await solver_.is_differentiable(given_);
    }
    for (const Stream& stream : batch.results) {
      if (stream.port->field != Field::kDifferentiable) continue;
      Batch::fill(stream, batch.locate(stream, problem), differentiable);
    }
    co_return true;
  }

  // A parameter that keeps its default cannot be differentiated.
  void mark_given_parameters(const Batch& batch) {
    if (!std::exchange(new_batch_, false)) return;
    given_.shared.fill(0);
    given_.stage.fill(0);
    for (const Stream& stream : batch.operands) {
      if (stream.port->field > Field::kStage) continue;
      const Table marks = table_of(given_, stream.port->field);
      for (const std::int32_t place : stream.port->places) {
        if (place >= 0) marks.data[place] = 1;
      }
      for (const Port::Copy copy : stream.port->copies) marks.data[copy.place] = 1;
    }
  }

  bool read_guess(const Batch& batch, std::int64_t problem) {
    bool guessed = false;
    for (const Stream& stream : batch.operands) {
      if (!is_output(stream.port->field)) continue;
      if (!std::exchange(guessed, true)) {
        for (Table table : {solver_.solution().z, solver_.solution().lambda, solver_.solution().y})
          table.fill(0);
        solver_.sqp.iterates.hold_states_at_x0();  // for those that a guess does not show
      }
      const char* const part = batch.locate(stream, problem);
      double* const table = table_of(outputs(), stream.port->field).data;
      Batch::read(stream, part, table);
      if (stream.port->field == Field::kVariables) Batch::read_copies(stream, part, table);
    }
    return guessed;
  }

  // The solver's own first state may be a rounding error away from x0, where it has derivatives.
  void swap_first_state() {
    for (const int i : nlp_.problem.given_states) {
      std::swap(solver_.solution().z.at(nlp_.problem.dims.nu + i, 0),
                nlp_.evaluator.inputs.x0.data[i]);
    }
  }

  void write_results(const Batch& batch, std::int64_t problem, Status status) {
    const Iterate& iterate = solver_.solution();
    cost_.data[0] = iterate.cost + iterate.penalty;
    for (const Stream& stream : batch.results) {
      char* const part = batch.locate(stream, problem);
      const Field field = stream.port->field;
      if (field == Field::kSlacks)
        slack_.assign([&](int i) { return iterate.slack[0][i] + iterate.slack[1][i]; });
      const bool shows_x0 = field == Field::kVariables && solver_.has_nudged_first_state();
      if (shows_x0) swap_first_state();
      if (is_output(field)) Batch::write(stream, part, table_of(outputs(), field).data);
      if (shows_x0) swap_first_state();
      if (field == Field::kStatus) Batch::fill(stream, part, double(status));
      if (field == Field::kIterations) Batch::fill(stream, part, solver_.sqp.iterations);
      if (field == Field::kResidual) Batch::fill(stream, part, solver_.residual);
      if (field != Field::kState) continue;
      const Findings findings = solver_.findings();
      std::memcpy(part, &findings, sizeof findings);
      for_each_state_row(nlp_.problem, iterate, part, [](double* row, char* state, int stages) {
        copy_stages(state, row, stages);
      });
    }
  }

  Solver solver_;
  Table slack_, cost_;
  Inputs given_;
};

class DerivativeLane final : public Lane {
 public:
  DerivativeLane(const Kernel& kernel, double* registers, Arena& arena)
      : Lane(kernel, registers, arena), sensitivity_(nlp_, kernel.settings.options, arena) {}

 private:
  Table seed(Field field) const {
    return is_input(field) ? table_of(sensitivity_.input_seed, field)
                           : table_of(sensitivity_.output_seed, field);
  }

  Task<bool> process(Batch& batch, std::int64_t problem) override {
    const bool solved = read_state(batch, problem);
    const bool usable = solved && sensitivity_.begin();
    const bool parameters = batch.seeds_parameters();
    for (std::int64_t side = 0; side < batch.sides; ++side) {
      const bool seeded = read_seeds(batch, problem, side);
      bool accurate = false;
      if (seeded && usable) {
        Task<bool> derivative = kernel_.mode == Mode::kForward ? sensitivity_.forward(parameters)
                                                               : sensitivity_.reverse(parameters);
        accurate = co_await derivative;
      }
      // Only a failure or a tie has no derivative for certain. Any other that is refused is NaN
      // whatever the option.
      const bool has_none = !solved || sensitivity_.findings.tie;
      const bool zero = !seeded || (has_none && kernel_.settings.options.zero_on_failure);
      for (const Stream& stream : batch.array_results) {
        if (accurate || zero)
          continue;  // the tape has added to the sum, or there is nothing to add
        std::fill_n(sums_->of(stream, batch.locate(stream, problem, side)), stream.size, kNaN);
      }
      for (const Stream& stream : batch.results) {
        char* const part = batch.locate(stream, problem, side);
        if (accurate) {
          Batch::write(stream, part, seed(stream.port->field).data);
        } else {
          Batch::fill(stream, part, zero ? 0 : kNaN);
        }
      }
    }
    co_return true;
  }

  // Returns whether the solve succeeded.
  bool read_state(const Batch& batch, std::int64_t problem) {
    Findings& findings = sensitivity_.findings;
    for (const Stream& stream : batch.operands) {
      if (stream.port->field != Field::kState) continue;
      char* const part = batch.locate(stream, problem);
      std::memcpy(&findings, part, sizeof findings);
      for_each_state_row(
          nlp_.problem, sensitivity_.iterate, part,
          [](double* row, char* state, int stages) { copy_stages(row, state, stages); });
    }
    return findings.status == double(Status::kSuccess);
  }

  // Returns whether any seed is not zero.
  bool read_seeds(const Batch& batch, std::int64_t problem, std::int64_t side) {
    const bool forward = kernel_.mode == Mode::kForward;
    const int first = int(forward ? Field::kShared : Field::kVariables);
    const int last = int(forward ? Field::kX0 : Field::kCost);
    for (int field = first; field <= last; ++field) seed(Field(field)).fill(0);
    for (const Stream& stream : batch.seeds) {
      Batch::read(stream, batch.locate(stream, problem, side), seed(stream.port->field).data);
    }
    bool any = false;
    for (int field = first; field <= last && !any; ++field) any = !is_zero(seed(Field(field)));
    for (const Stream& stream : batch.array_seeds) {
      const std::span values = batch.values_of(stream, problem, side);
      nlp_.evaluator.set_array_seed(stream.port->places[0], values.data());
      any = any || std::ranges::any_of(values, [](double value) { return value != 0; });
    }
    for (const Stream& stream : batch.array_results) {
      double* const sum = sums_->of(stream, batch.locate(stream, problem, side));
      nlp_.evaluator.set_array_seed(stream.port->places[0], sum);
    }
    return any;
  }

  Sensitivity sensitivity_;
};

}  // namespace

Lane::Lane(const Kernel& kernel, double* registers, Arena& arena)
    : kernel_(kernel),
      nlp_(*kernel.problem, kernel.programs, registers, arena),
      sources_(kernel.ports.size()),
      known_shared_(arena, kernel.problem->dims.shared_parameters, 1) {}

void Lane::begin_batch(PartialSums* sums) {
  sums_ = sums;
  for (int index = 0; const WholeArray& array : nlp_.problem.arrays) {
    nlp_.evaluator.set_array(index, array.values.data(), array.is_valid);
    nlp_.evaluator.set_array_seed(index++, nullptr);
  }
  const Inputs& inputs = nlp_.evaluator.inputs;
  const auto stage_values = kernel_.defaults.begin() + nlp_.problem.dims.shared_parameters;
  std::copy(kernel_.defaults.begin(), stage_values, inputs.shared.data);
  std::copy(stage_values, kernel_.defaults.end(), inputs.stage.data);
  std::ranges::copy(nlp_.problem.default_x0, inputs.x0.data);
  inputs.smoothing.fill(0);
  std::ranges::fill(sources_, nullptr);
  new_batch_ = may_differ_ = true;
}

// An array that the problems share is read once a batch. What depends on the shared parameters
// alone is kept while they stay the same, as they do over the calls of a rollout.
void Lane::read_inputs(const Batch& batch, std::int64_t problem) {
  for (const Stream& stream : batch.operands) {
    const Field field = stream.port->field;
    if (!is_input(field)) continue;
    const char* const part = batch.locate(stream, problem);
    if (std::exchange(sources_[stream.port - kernel_.ports.data()], part) == part) continue;
    Batch::read(stream, part, table_of(nlp_.evaluator.inputs, field).data);
    may_differ_ |= field == Field::kShared;
  }
  for (const Stream& stream : batch.arrays) {
    const char* const part = batch.locate(stream, problem);
    if (std::exchange(sources_[stream.port - kernel_.ports.data()], part) == part) continue;
    const std::span values = batch.values_of(stream, problem);
    nlp_.evaluator.set_array(stream.port->places[0], values.data(),
                             stream.is_known_finite || are_finite(values));
  }
  const Inputs& inputs = nlp_.evaluator.inputs;
  if (std::exchange(may_differ_, false) && !are_equal(inputs.shared, known_shared_)) {
    known_shared_.copy(inputs.shared);
    nlp_.evaluator.shared_changed();
  }
  if (std::exchange(known_width_, inputs.kink_width()) != inputs.kink_width()) {
    nlp_.evaluator.shared_changed();
  }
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

std::unique_ptr<Lane> make_lane(const Kernel& kernel, Backend& backend, double* registers,
                                Arena& arena) {
  if (kernel.mode == Mode::kSolve)
    return std::make_unique<SolveLane>(kernel, backend, registers, arena);
  return std::make_unique<DerivativeLane>(kernel, registers, arena);
}

}  // namespace diffmpc
