#include "batch/fields.hpp"
#include "batch/lane.hpp"
#include "batch/sums.hpp"
#include "nlp/second_order.hpp"

namespace diffmpc {
namespace {

class DerivativeLane final : public Lane {
 public:
  DerivativeLane(const Kernel& kernel, double* registers, Arena& arena)
      : Lane(kernel, registers, arena), first_(nlp_, kernel.settings.options, arena) {
    if (kernel.is_second_order()) second_.emplace(nlp_, first_, arena);
  }

 private:
  bool is_forward() const { return kernel_.mode == Mode::kForward; }

  Task<bool> process(Batch& batch, std::int64_t problem) override {
    const bool solved = read_state(batch, problem);
    const bool usable = solved && first_.response.begin();
    // Only a failure or a tie has no derivative for certain. Any other that is refused is NaN
    // whatever the option.
    const bool has_none = !solved || first_.response.findings.tie;
    const double refusal = has_none && kernel_.settings.options.zero_on_failure ? 0 : kNaN;
    for (std::int64_t rhs = 0; rhs < batch.rhs_count; ++rhs) {
      bool seeded = read_seeds(batch, problem, rhs);
      bool is_second = false;
      if (second_) {
        is_second = read_direction(batch, problem, rhs) && seeded;
        // Without a second derivative, a change of the cotangent is all that is left.
        const Outputs& change = is_second ? second_->seed_direction : first_.output_seed;
        seeded = read_cotangent(batch, batch.seed_directions, problem, rhs, change) || is_second;
      }
      bool accurate = false;
      if (seeded && usable) {
        Task<bool> task = differentiate(is_second);
        accurate = co_await task;
      }
      if (accurate) {
        write_results(batch, problem, rhs);
      } else {
        fill_results(batch, problem, rhs, seeded ? refusal : 0);
      }
    }
    co_return true;
  }

  Task<bool> differentiate(bool is_second) {
    if (is_second) return is_forward() ? second_->forward() : second_->reverse();
    return is_forward() ? first_.forward() : first_.reverse();
  }

  // Returns whether the solve succeeded.
  bool read_state(const Batch& batch, std::int64_t problem) {
    Findings& findings = first_.response.findings;
    for (const Stream& stream : batch.operands) {
      if (stream.port->field != Field::kState) continue;
      char* const part = batch.locate(stream, problem);
      std::memcpy(&findings, part, sizeof findings);
      for_each_state_row(
          nlp_.problem, first_.response.iterate, part,
          [](double* row, char* state, std::size_t bytes) { std::memcpy(row, state, bytes); });
    }
    return findings.status == double(Status::kSuccess);
  }

  // These five return whether any entry is not zero.
  template <class Tables>
  bool read_tables(const Batch& batch, const std::vector<Stream>& streams, std::int64_t problem,
                   std::int64_t rhs, const Tables& tables, Field first, Field last) {
    for (int field = int(first); field <= int(last); ++field)
      table_of(tables, Field(field)).fill(0);
    for (const Stream& stream : streams) {
      double* const table = table_of(tables, stream.port->field).data;
      Batch::read(stream, batch.locate(stream, problem, rhs), table);
    }
    for (int field = int(first); field <= int(last); ++field) {
      if (!is_zero(table_of(tables, Field(field)))) return true;
    }
    return false;
  }

  bool bind_arrays(const Batch& batch, const std::vector<Stream>& streams, std::int64_t problem,
                   std::int64_t rhs, Slot slot) {
    bool any = false;
    for (const Stream& stream : streams) {
      const std::span values = batch.values_of(stream, problem, rhs);
      nlp_.evaluator.bind_array(slot, stream.port->places[0], values.data());
      any = any || std::ranges::any_of(values, [](double value) { return value != 0; });
    }
    return any;
  }

  bool read_seeds(const Batch& batch, std::int64_t problem, std::int64_t rhs) {
    if (second_ && !(batch.repeats(batch.seeds, problem, rhs) &&
                     batch.repeats(batch.array_seeds, problem, rhs))) {
      second_->seed_changed();
    }
    if (is_forward()) {
      const bool in_arrays = bind_arrays(batch, batch.array_seeds, problem, rhs, kArraySeeds);
      return read_tables(batch, batch.seeds, problem, rhs, first_.input_seed, Field::kShared,
                         Field::kX0) ||
             in_arrays;
    }
    for (const Stream& stream : batch.array_results) {
      double* const sum = sums_->of(stream, batch.locate(stream, problem, rhs));
      nlp_.evaluator.bind_array(kArraySeeds, stream.port->places[0], sum);
    }
    return read_cotangent(batch, batch.seeds, problem, rhs, first_.output_seed);
  }

  bool read_cotangent(const Batch& batch, const std::vector<Stream>& streams, std::int64_t problem,
                      std::int64_t rhs, const Outputs& tables) {
    return read_tables(batch, streams, problem, rhs, tables, Field::kVariables, Field::kCost);
  }

  bool read_direction(const Batch& batch, std::int64_t problem, std::int64_t rhs) {
    if (!batch.repeats(batch.directions, problem, rhs) ||
        !batch.repeats(batch.array_directions, problem, rhs)) {
      second_->direction_changed();
    }
    const bool in_arrays =
        bind_arrays(batch, batch.array_directions, problem, rhs, kArrayDirections);
    return read_tables(batch, batch.directions, problem, rhs, second_->direction, Field::kShared,
                       Field::kX0) ||
           in_arrays;
  }

  // The sweeps have added to the sums of the whole arrays.
  void write_results(const Batch& batch, std::int64_t problem, std::int64_t rhs) const {
    for (const Stream& stream : batch.results) {
      const Field field = stream.port->field;
      const Table table =
          is_forward() ? table_of(first_.output_seed, field) : table_of(first_.input_seed, field);
      Batch::write(stream, batch.locate(stream, problem, rhs), table.data);
    }
  }

  void fill_results(const Batch& batch, std::int64_t problem, std::int64_t rhs, double value) {
    for (const Stream& stream : batch.results) {
      Batch::fill(stream, batch.locate(stream, problem, rhs), value);
    }
    if (value == 0) return;
    for (const Stream& stream : batch.array_results) {
      std::fill_n(sums_->of(stream, batch.locate(stream, problem, rhs)), stream.size, value);
    }
  }

  Sensitivity first_;
  std::optional<SecondOrder> second_;
};

}  // namespace

std::unique_ptr<Lane> make_derivative_lane(const Kernel& kernel, double* registers, Arena& arena) {
  return std::make_unique<DerivativeLane>(kernel, registers, arena);
}

}  // namespace diffmpc
