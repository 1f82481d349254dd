// The Python interface of the core. jax_diffmpc/native/_core.pyi describes it.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "batch/worker.hpp"
#include "bindings/ffi.hpp"

namespace diffmpc {
namespace {

namespace nb = nanobind;
using namespace nb::literals;

template <class T>
using Numbers = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
using Operand = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;
using Result = nb::ndarray<nb::c_contig, nb::device::cpu>;

// The handles own through plain shared pointers, so XLA's threads can let go without the GIL.
struct ProblemHandle {
  std::shared_ptr<const Problem> problem;
};
struct KernelHandle {
  std::shared_ptr<const Kernel> kernel;
};

template <class T>
T get(nb::handle object, const char* name) {
  return nb::cast<T>(object.attr(name));
}

// An array of T as a vector of Item, which is one or more T.
template <class T, class Item = T>
std::vector<Item> to_vector(nb::handle object) {
  const auto array = nb::cast<Numbers<T>>(object);
  require(array.nbytes() % sizeof(Item) == 0, "An array has the wrong number of columns.");
  const Item* const items = reinterpret_cast<const Item*>(array.data());
  return {items, items + array.nbytes() / sizeof(Item)};
}

Tape to_tape(nb::handle tape) {
  return {to_vector<std::int32_t, Tape::Instruction>(tape.attr("instructions")),
          to_vector<double>(tape.attr("constants")), get<std::vector<std::string>>(tape, "tables")};
}

SegmentDescription to_segment(nb::handle segment) {
  auto pattern = [&](const char* name) {
    return to_vector<std::int32_t, Entry>(segment.attr(name));
  };
  SegmentDescription result{get<int>(segment, "count"),
                            get<int>(segment, "nu"),
                            get<int>(segment, "nx"),
                            get<int>(segment, "rows"),
                            pattern("jacobian"),
                            pattern("row_jacobian"),
                            pattern("hessian"),
                            pattern("bounds"),
                            get<bool>(segment, "constant_jacobian"),
                            get<bool>(segment, "constant_hessian"),
                            to_tape(segment.attr("values")),
                            to_tape(segment.attr("limits")),
                            to_tape(segment.attr("first_order")),
                            to_tape(segment.attr("gauss_newton")),
                            to_tape(segment.attr("exact")),
                            {}};
  for (nb::handle root : segment.attr("roots")) {
    result.roots.emplace_back(nb::cast<int>(root[0]), to_tape(root[1]));
  }
  return result;
}

void make_problem(ProblemHandle* self, nb::handle description) {
  auto size = [&](const char* name) { return get<int>(description, name); };
  const Dimensions dims{size("stages"),
                        size("stride"),
                        size("nu"),
                        size("nx"),
                        size("rows"),
                        size("shared_parameters"),
                        size("stage_parameters")};
  std::vector<SegmentDescription> segments;
  for (nb::handle segment : description.attr("segments")) segments.push_back(to_segment(segment));
  new (self) ProblemHandle{std::make_shared<Problem>(
      dims, segments, to_vector<std::uint8_t>(description.attr("row_flags")),
      get<bool>(description, "linear_quadratic"), get<bool>(description, "gauss_newton_is_exact"))};
}

KernelSettings to_settings(nb::handle settings) {
  const auto hessian = get<std::string>(settings, "hessian");
  const Options options{get<double>(settings, "tol"), get<int>(settings, "max_iter"),
                        hessian == "exact"          ? Hessian::kExact
                        : hessian == "gauss_newton" ? Hessian::kGaussNewton
                                                    : Hessian::kAuto,
                        get<bool>(settings, "rti"), get<bool>(settings, "zero_on_failure")};
  return {options, get<bool>(settings, "hpipm"), get<int>(settings, "threads"),
          get<std::size_t>(settings, "memory_limit"),
          get<std::vector<std::string>>(settings, "failure_messages")};
}

void make_kernel(KernelHandle* self, std::int64_t key, const ProblemHandle& problem, int mode,
                 nb::sequence tapes, nb::sequence ports, nb::handle defaults, nb::handle settings) {
  require(mode >= 0 && mode <= int(Mode::kReverse), "There is no such mode.");
  std::vector<Tape> native_tapes;
  for (nb::handle tape : tapes) native_tapes.push_back(to_tape(tape));
  std::vector<Port> native_ports;
  for (nb::handle port : ports) {
    native_ports.push_back(
        {Field(get<int>(port, "field")), to_vector<std::int32_t>(port.attr("places"))});
  }
  const auto kernel = std::make_shared<const Kernel>(
      problem.problem, Mode(mode), native_tapes, std::move(native_ports),
      to_vector<double>(defaults), to_settings(settings));
  register_kernel(key, kernel);
  new (self) KernelHandle{kernel};
}

template <class NdArray>
std::vector<Array> to_arrays(const std::vector<NdArray>& arrays) {
  std::vector<Array> result;
  for (const NdArray& array : arrays) {
    const Type type = array.dtype() == nb::dtype<double>()          ? Type::kFloat64
                      : array.dtype() == nb::dtype<float>()         ? Type::kFloat32
                      : array.dtype() == nb::dtype<std::int32_t>()  ? Type::kInt32
                      : array.dtype() == nb::dtype<std::uint32_t>() ? Type::kUInt32
                                                                    : Type::kOther;
    result.push_back({const_cast<void*>(array.data()), type, {array.shape_ptr(), array.ndim()}});
  }
  return result;
}

void run(const KernelHandle& self, const std::vector<std::int32_t>& ports,
         const std::vector<Operand>& operands, const std::vector<Result>& results) {
  const Call call{ports, to_arrays(operands), to_arrays(results)};
  const nb::gil_scoped_release release;
  self.kernel->run(call);
}

}  // namespace

void define_module(nb::module_& module) {
  nb::set_leak_warnings(false);  // JAX's caches hold kernels until the process ends
  module.attr("instruction_set") = instruction_set();
  module.def("ffi_handler", [] { return nb::capsule(ffi_handler()); });

  nb::class_<ProblemHandle>(module, "Problem")
      .def("__init__", make_problem, "description"_a)
      .def_prop_ro("state_size",
                   [](const ProblemHandle& self) { return state_size(*self.problem); });

  nb::class_<KernelHandle>(module, "Kernel")
      .def("__init__", make_kernel, "key"_a, "problem"_a, "mode"_a, "tapes"_a, "ports"_a,
           "defaults"_a, "settings"_a)
      .def("run", run, "ports"_a, "operands"_a, "results"_a.noconvert())
      .def("scratch_bytes", [](const KernelHandle& self) { return self.kernel->scratch_bytes(); })
      .def_prop_ro("calls", [](const KernelHandle& self) { return self.kernel->calls.load(); })
      .def_prop_ro("factorisations",
                   [](const KernelHandle& self) { return self.kernel->factorisations.load(); });
}

}  // namespace diffmpc
