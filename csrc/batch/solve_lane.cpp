#include "batch/fields.hpp"
#include "batch/lane.hpp"
#include "nlp/multistart.hpp"

namespace diffmpc {
namespace {

class SolveLane final : public Lane {
 public:
  SolveLane(const Kernel& kernel, Backend& backend, double* registers, Arena& arena)
      : Lane(kernel, registers, arena),
        multistart_(nlp_, backend, kernel.settings.options, arena),
        slack_(row_table(nlp_.problem, arena)),
        cost_(arena, 1, 1),
        given_(nlp_.problem.dims, arena) {}

 private:
  Outputs outputs() const {
    return {multistart_.solution().z, multistart_.solution().lambda, multistart_.solution().y,
            slack_, cost_};
  }

  Task<bool> process(Batch& batch, std::int64_t problem) override {
    const bool guessed = read_guess(batch, problem);
    bool wants_differentiable = false, has_log = false;
    multistart_.sqp.log.open({});
    for (const Stream& stream : batch.results) {
      wants_differentiable |= stream.port->field == Field::kDifferentiable;
      if (stream.port->field != Field::kLog) continue;
      has_log = true;
      multistart_.sqp.log.open({batch.locate(stream, problem), std::size_t(stream.size) * 4});
    }
    const Status status = co_await multistart_.solve(guessed);
    write_results(batch, problem, status);
    // A log is there to show a failure, so it does not raise.
    const bool may_raise = nlp_.serves_width() && !has_log;
    if (status != Status::kSuccess && may_raise) batch.record_failure(problem, status);

    // Last, so that asking changes no other result.
    bool differentiable = wants_differentiable && status == Status::kSuccess;
    if (differentiable) {
      mark_given_parameters(batch);
      differentiable = co_await multistart_.is_differentiable(given_);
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
      if (!is_parameter(stream.port->field)) continue;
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
        for (Table table :
             {multistart_.solution().z, multistart_.solution().lambda, multistart_.solution().y})
          table.fill(0);
        multistart_.sqp.iterates.hold_states_at_x0();  // for those that a guess does not show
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
      std::swap(multistart_.solution().z.at(nlp_.problem.dims.nu + i, 0),
                nlp_.evaluator.inputs.x0.data[i]);
    }
  }

  void write_results(const Batch& batch, std::int64_t problem, Status status) {
    const Iterate& iterate = multistart_.solution();
    cost_.data[0] = iterate.cost + iterate.penalty;
    for (const Stream& stream : batch.results) {
      char* const part = batch.locate(stream, problem);
      const Field field = stream.port->field;
      if (field == Field::kSlacks)
        slack_.assign([&](int i) { return iterate.slack[0][i] + iterate.slack[1][i]; });
      const bool shows_x0 = field == Field::kVariables && multistart_.has_perturbed_first_state();
      if (shows_x0) swap_first_state();
      if (is_output(field)) Batch::write(stream, part, table_of(outputs(), field).data);
      if (shows_x0) swap_first_state();
      if (field == Field::kStatus) Batch::fill(stream, part, double(status));
      if (field == Field::kIterations) Batch::fill(stream, part, multistart_.sqp.iterations);
      if (field == Field::kResidual) Batch::fill(stream, part, multistart_.residual);
      if (field != Field::kState) continue;
      const Findings findings = multistart_.findings();
      std::memcpy(part, &findings, sizeof findings);
      for_each_state_row(
          nlp_.problem, iterate, part,
          [](double* row, char* state, std::size_t bytes) { std::memcpy(state, row, bytes); });
    }
  }

  Multistart multistart_;
  Table slack_, cost_;
  Inputs given_;
};

}  // namespace

std::unique_ptr<Lane> make_solve_lane(const Kernel& kernel, Backend& backend, double* registers,
                                      Arena& arena) {
  return std::make_unique<SolveLane>(kernel, backend, registers, arena);
}

}  // namespace diffmpc
