#include "model/evaluator.hpp"

#include "model/interpreter.hpp"

namespace diffmpc {
namespace {

template <class Visit>
void for_each_program(const Problem& problem, const SweepPrograms& sweeps, Visit visit) {
  for (const Segment& segment : problem.segments) {
    for (auto member : {&Segment::values, &Segment::limits, &Segment::first_order,
                        &Segment::gauss_newton, &Segment::exact, &Segment::switches}) {
      visit(segment.*member);
    }
    Segment::for_each(segment.roots, [&](const Segment::Root& root, int) {
      visit(root.newton);
      if (root.start) visit(*root.start);
    });
  }
  for (const std::vector<Program>& programs : sweeps) {
    for (const Program& program : programs) visit(program);
  }
}

}  // namespace

Evaluator::Evaluator(const Problem& problem, const SweepPrograms& sweeps, double* registers,
                     Arena& arena)
    : problem(problem),
      inputs(problem.dims, arena),
      sweeps_(sweeps),
      registers_(registers),
      applies_(arena, problem.dims.rows, problem.dims.stride),
      known_shared_(arena, problem.dims.shared_parameters, 1),
      newton_(problem, arena),
      root_finder_(problem, newton_, arena),
      arrays_(kArraySlots * problem.arrays.size()),
      valid_arrays_(problem.arrays.size()) {
  bindings_.arrays = arrays_.data();
  const int depths =
      most_of_roots(problem, [](auto& root, int depth) { return root.start ? depth + 1 : 0; });
  for (int depth = 0; depth < depths; ++depth)
    branch_finders_.emplace_back(problem, newton_, arena);
  for (std::size_t place = 0; place < problem.row_flags.size(); ++place) {
    applies_.data[place] = (problem.row_flags[place] & kRowApplies) != 0;
  }
  for_each_program(problem, sweeps, [&](const Program& program) {
    uniforms_.push_back({&program, arena.take<double>(program.prologue.size())});
  });
  bind(kShared, inputs.shared);
  bind(kStageParameters, inputs.stage);
  bind(kKinkWidth, &inputs.kink_width());
  bind(kMarkedZero, arena.take<double>(1));
  bind(kApplies, applies_);
  bind(kRootFraction, newton_.fraction);
  bind(kRootResidual, newton_.residual);
  bind(kRootJacobian, newton_.jacobian);
  bind(kRootSlope, newton_.slope);
  bind(kRootNoise, newton_.noise);
  bind(kRootOffset, newton_.offset);
  bind(kRootSides, newton_.sides);
}

double* Evaluator::take_registers(const Problem& problem, const SweepPrograms& sweeps,
                                  Arena& arena) {
  std::size_t registers = 0;
  for_each_program(problem, sweeps, [&](const Program& program) {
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
  bind_array(kArrays, array, const_cast<double*>(values));
  valid_arrays_[array] = is_valid;
  shared_changed();
}

void Evaluator::notice_inputs(bool has_new_shared) {
  if (has_new_shared && !are_equal(inputs.shared, known_shared_)) {
    known_shared_.copy(inputs.shared);
    shared_changed();
  }
  if (std::exchange(known_width_, inputs.kink_width()) != inputs.kink_width()) shared_changed();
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

void Evaluator::run(Sweep sweep) {
  for (int index = 0; const Program& program : sweeps_[sweep]) {
    // The other sweeps' prologues read seeds or directions, which change from run to run.
    if (sweep != kAdjoint) uniforms_of(program).version = 0;
    run(problem.segments[index++], program, false);
  }
}

void Evaluator::find_roots(Table roots, const Table* guess) {
  for (const Segment& segment : problem.segments) {
    for (const Segment::Root& root : segment.roots) find_root(segment, root, 0, roots, guess);
  }
}

void Evaluator::find_root(const Segment& segment, const Segment::Root& root, int depth, Table roots,
                          const Table* guess) {
  auto evaluate = [&, inner_guess = guess]() mutable {
    for (const Segment::Root& inner : root.inner) {
      find_root(segment, inner, depth + 1, roots, inner_guess);
    }
    if (guess) inner_guess = &roots;
    run(segment, root.newton, false);
  };
  if (!root.start) return root_finder_.solve(segment, root, roots, guess, evaluate);
  run(segment, *root.start, false);
  branch_finders_[depth].solve(segment, root, roots, guess, evaluate);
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
