// Each field is read by the name that it has in Python.
#include "bindings/description.hpp"

#include <cstring>
#include <tuple>

#include "batch/machine.hpp"
#include "bindings/serial.hpp"
#include "bindings/weak_cache.hpp"
#include "model/alone.hpp"

namespace diffmpc {
namespace {

// An array with a row for each Item, which is a struct of 32-bit integers.
template <class Item>
std::vector<Item> to_rows(const Value& array) {
  const auto numbers = array.integers<std::int32_t>();
  const std::size_t bytes = numbers.size() * sizeof(std::int32_t);
  array.expect(bytes % sizeof(Item) == 0, "an array of whole rows");
  std::vector<Item> rows(bytes / sizeof(Item));
  if (bytes > 0) std::memcpy(rows.data(), numbers.data(), bytes);
  return rows;
}

std::vector<std::string> to_texts(const Value& list) {
  return list.each([](const Value& item) { return item.text(); });
}

Tape to_tape(const Value& tape) {
  return {.instructions = to_rows<Tape::Instruction>(tape["instructions"]),
          .constants = tape["constants"].reals(),
          .tables = to_texts(tape["tables"])};
}

RootDescription to_root(const Value& root) {
  RootDescription result{.size = root["size"].integer(),
                         .newton = to_tape(root["newton"]),
                         .start = std::nullopt,
                         .inner = root["inner"].each(to_root)};
  for (const Value& start : root["start"].list()) result.start = to_tape(start);
  return result;
}

SegmentDescription to_segment(const Value& segment) {
  return {.count = segment["count"].integer(),
          .nu = segment["nu"].integer(),
          .nx = segment["nx"].integer(),
          .rows = segment["rows"].integer(),
          .kinks = segment["kinks"].integer(),
          .lifted = segment["lifted"].integer(),
          .exact_kinks = segment["exact_kinks"].integer(),
          .bends = segment["bends"].integer(),
          .jacobian = to_rows<Entry>(segment["jacobian"]),
          .row_jacobian = to_rows<Entry>(segment["row_jacobian"]),
          .hessian = to_rows<Entry>(segment["hessian"]),
          .bounds = to_rows<Entry>(segment["bounds"]),
          .constant_jacobian = segment["constant_jacobian"].flag(),
          .constant_hessian = segment["constant_hessian"].flag(),
          .values = to_tape(segment["values"]),
          .limits = to_tape(segment["limits"]),
          .first_order = to_tape(segment["first_order"]),
          .gauss_newton = to_tape(segment["gauss_newton"]),
          .exact = to_tape(segment["exact"]),
          .roots = segment["roots"].each(to_root)};
}

WholeArray to_array(const Value& array) {
  return {.shape = {array["rows"].integer(), array["columns"].integer()},
          .is_parameter = array["is_parameter"].flag(),
          .values = array["values"].reals()};
}

std::unique_ptr<Problem> to_problem(const Value& problem) {
  const Dimensions dims{.stages = problem["stages"].integer(),
                        .stride = problem["stride"].integer(),
                        .nu = problem["nu"].integer(),
                        .nx = problem["nx"].integer(),
                        .rows = problem["rows"].integer(),
                        .shared_parameters = problem["shared_parameters"].integer(),
                        .stage_parameters = problem["stage_parameters"].integer()};
  const Traits traits{.linear_quadratic = problem["linear_quadratic"].flag(),
                      .piecewise_quadratic = problem["piecewise_quadratic"].flag(),
                      .gauss_newton_is_exact = problem["gauss_newton_is_exact"].flag(),
                      .serves_zero_width = problem["serves_zero_width"].flag(),
                      .serves_other_widths = problem["serves_other_widths"].flag(),
                      .is_rough = problem["is_rough"].flag()};
  const FirstState first_state{.defaults = problem["default_x0"].reals(),
                               .free = problem["free_x0"].integers<std::uint8_t>()};
  return std::make_unique<Problem>(dims, problem["segments"].each(to_segment), first_state,
                                   problem["row_flags"].integers<std::uint8_t>(),
                                   problem["arrays"].each(to_array), traits);
}

Hessian to_hessian(const Value& name) {
  if (name.text() == "exact") return Hessian::kExact;
  if (name.text() == "gauss_newton") return Hessian::kGaussNewton;
  name.expect(name.text() == "auto", "auto, exact or gauss_newton");
  return Hessian::kAuto;
}

KernelSettings to_settings(const Value& settings, int cores, std::size_t scratch) {
  const int threads = settings["threads"].integer();
  const auto memory_limit = settings["memory_limit"].integer<std::size_t>();
  return {.options = {.tolerance = settings["tol"].real(),
                      .max_iterations = settings["max_iter"].integer(),
                      .hessian = to_hessian(settings["hessian"]),
                      .rti = settings["rti"].flag(),
                      .zero_on_failure = settings["zero_on_failure"].flag()},
          .hpipm = settings["hpipm"].flag(),
          .threads = threads == 0 ? cores : threads,
          .memory_limit = memory_limit == 0 ? scratch : memory_limit,
          .failure_messages = to_texts(settings["failure_messages"])};
}

Port to_port(const Value& port) {
  return {Field(port["field"].integer()), port["places"].integers<std::int32_t>(),
          to_rows<Port::Copy>(port["copies"])};
}

std::unique_ptr<Kernel> to_kernel(std::shared_ptr<const Problem> problem, const Value& kernel,
                                  int cores, std::size_t scratch) {
  const int mode = kernel["mode"].integer();
  require(mode >= 0 && mode <= int(Mode::kReverse), "There is no such mode.");
  SweepTapes tapes;
  for (int sweep = 0; sweep < kSweepCount; ++sweep) {
    tapes[sweep] = kernel["sweeps"][kSweepNames[sweep]].each(to_tape);
  }
  return std::make_unique<Kernel>(std::move(problem), Mode(mode), tapes,
                                  kernel["ports"].each(to_port), kernel["defaults"].reals(),
                                  to_settings(kernel["settings"], cores, scratch));
}

}  // namespace

std::vector<double> evaluate_alone(std::string_view bytes) {
  const Value given = Value::parse(bytes);
  const std::vector<WholeArray> arrays = given["arrays"].each(to_array);
  return evaluate_alone(to_tape(given["tape"]), arrays, given["inputs"].reals(),
                        given["outputs"].integer(), given["points"].integer(),
                        given["may_generate"].flag());
}

// The keys are the bytes themselves, so no two solvers can be mistaken for each other.
std::shared_ptr<const Kernel> load_kernel(std::string_view problem_bytes,
                                          std::string_view kernel_bytes) {
  const auto problem = WeakCache<std::string, Problem>::instance().get(
      std::string(problem_bytes), [&] { return to_problem(Value::parse(problem_bytes)); });
  const int cores = usable_cores();
  const std::size_t scratch = scratch_limit();
  // A kernel holds its problem, so the address is not reused while the kernel can be found.
  using Key = std::tuple<const Problem*, int, std::size_t, std::string>;
  return WeakCache<Key, Kernel>::instance().get(
      Key(problem.get(), cores, scratch, kernel_bytes),
      [&] { return to_kernel(problem, Value::parse(kernel_bytes), cores, scratch); });
}

}  // namespace diffmpc
