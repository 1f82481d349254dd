#include "model/evaluator.hpp"

#include "model/interpreter.hpp"

namespace diffmpc {
namespace {

template <class Visit>
void for_each_program(const Problem& problem, const std::vector<Program>& extra, Visit visit) {
  for (const Segment& segment : problem.segments) {
    for (auto member : {&Segment::values, &Segment::limits, &Segment::first_order,
                        &Segment::gauss_newton, &Segment::exact, &Segment::switches}) {
      visit(segment.*member);
    }
    for (const Segment::Root& root : segment.roots) visit(root.program);
  }
  for (const Program& program : extra) visit(program);
}

}  // namespace

Evaluator::Evaluator(const Problem& problem, const std::vector<Program>& extra, double* registers,
                     Arena& arena)
    : problem(problem),
      inputs(problem.dims, arena),
      extra_(extra),
      registers_(registers),
      applies_(arena, problem.dims.rows, problem.dims.stride),
      root_finder_(problem, arena),
      arrays_(2 * problem.arrays.size()),
      valid_arrays_(problem.arrays.size()) {
  bindings_.arrays = arrays_.data();
  for (std::size_t place = 0; place < problem.row_flags.size(); ++place) {
    applies_.data[place] = (problem.row_flags[place] & kRowApplies) != 0;
  }
  for_each_program(problem, extra, [&](const Program& program) {
    uniforms_.push_back({&program, arena.take<double>(program.prologue.size())});
  });
  bind(kShared, inputs.shared);
  bind(kStageParameters, inputs.stage);
  bind(kKinkWidth, &inputs.kink_width());
  bind(kMarkedZero, arena.take<double>(1));
  bind(kApplies, applies_);
  bind(kRootFraction, root_finder_.fraction);
  bind(kRootResidual, root_finder_.residual);
  bind(kRootJacobian, root_finder_.jacobian);
  bind(kRootSlope, root_finder_.slope);
  bind(kRootNoise, root_finder_.noise);
  bind(kRootOffset, root_finder_.offset);
  bind(kRootSides, root_finder_.sides);
}

double* Evaluator::take_registers(const Problem& problem, const std::vector<Program>& extra,
                                  Arena& arena) {
  std::size_t registers = 0;
  for_each_program(problem, extra, [&](const Program& program) {
    registers = std::max(registers, program.register_doubles);
  });
  for (const Segment& s : problem.segments) {
    registers = std::max({registers, s.of_values.scratch_size(), s.of_limits.scratch_size()});
  }
  return arena.take<double>(registers);
}

void Evaluator::bind_iterate(Table z, Table lambda, Table y, Table roots, Table thresholds) {
  bind(kVariables, z);
  bind(kNextState, z.row(problem.dims.nu) + 1);
  bind(kDynamicsMultipliers, lambda);
  bind(kNextMultipliers, lambda.data + 1);
  bind(kRowMultipliers, y);
  bind(kRoots, roots);
  bind(kThresholds, thresholds);
}

void Evaluator::set_array(int array, const double* values, bool is_valid) {
  arrays_[array_number(array, false)] = const_cast<double*>(values);
  valid_arrays_[array] = is_valid;
  shared_changed();
}

int Evaluator::invalid_array() const {
  const auto found = std::find(valid_arrays_.begin(), valid_arrays_.end(), false);
  return found == valid_arrays_.end() ? -1 : int(found - valid_arrays_.begin());
}

bool Evaluator::run(Program Segment::* program, bool keep) {
  bool ran = false;
  for (const Segment& segment : problem.segments) ran |= run(segment, segment.*program, keep);
  return ran;
}

void Evaluator::run_extra(bool reads_seeds) {
  for (std::size_t index = 0; index < extra_.size(); ++index) {
    if (reads_seeds) uniforms_of(extra_[index]).version = 0;
    run(problem.segments[index], extra_[index], false);
  }
}

void Evaluator::find_roots(Table roots, const Table* guess) {
  for (const Segment& segment : problem.segments) {
    for (const Segment::Root& root : segment.roots) {
      root_finder_.solve(segment, root, roots, guess, [&] { run(segment, root.program, false); });
    }
  }
}

Inspection::Place Evaluator::place_of(const Segment& segment) const {
  return {bindings_, problem.dims.stride, segment.first, segment.count, registers_};
}

void Evaluator::bound_rounding() const {
  for (const Segment& segment : problem.segments) {
    segment.of_values.bound_rounding(place_of(segment));
  }
}

bool Evaluator::has_singular_slope(const Inputs& chosen) const {
  Bindings marks{};
  marks[kShared] = chosen.shared.data;
  marks[kStageParameters] = chosen.stage.data;
  return std::ranges::any_of(problem.segments, [&](const Segment& segment) {
    return segment.of_values.has_singular_slope(place_of(segment), marks) ||
           segment.of_limits.has_singular_slope(place_of(segment), marks);
  });
}

Evaluator::Uniforms& Evaluator::uniforms_of(const Program& program) {
  return *std::ranges::find(uniforms_, &program, &Uniforms::program);
}

bool Evaluator::run(const Segment& segment, const Program& program, bool keep) {
  if (program.is_empty()) return false;
  Uniforms& uniforms = uniforms_of(program);
  if (uniforms.version != shared_version_) {
    run_prologue(program, bindings_, uniforms.values);
    uniforms.version = shared_version_;
  } else if (keep && program.uniform) {
    return false;
  }
  run_body(program, bindings_, problem.dims.stride, segment.first, segment.count, uniforms.values,
           registers_);
  return true;
}

}  // namespace diffmpc
