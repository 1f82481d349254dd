// The Python interface of the core. jax_diffmpc/native/_core.pyi describes it.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "batch/machine.hpp"
#include "batch/worker.hpp"
#include "bindings/description.hpp"
#include "bindings/ffi.hpp"
#include "bindings/serial.hpp"

namespace diffmpc {
namespace {

namespace nb = nanobind;
using namespace nb::literals;

template <class T>
using Numbers = nb::ndarray<const T, nb::c_contig, nb::device::cpu>;
using Operand = nb::ndarray<nb::ro, nb::c_contig, nb::device::cpu>;
using Result = nb::ndarray<nb::c_contig, nb::device::cpu>;

// It owns through a plain shared pointer, so XLA's threads can let go without the GIL.
struct KernelHandle {
  std::shared_ptr<const Kernel> kernel;
};

void write_array(Writer& writer, nb::handle object) {
  const auto array = nb::cast<nb::ndarray<nb::ro>>(object);
  if (array.dtype().code == std::uint8_t(nb::dlpack::dtype_code::Float)) {
    const auto reals = nb::cast<Numbers<double>>(object);
    return writer.reals({reals.data(), reals.size()});
  }
  const auto integers = nb::cast<Numbers<std::int64_t>>(object);
  writer.integers({integers.data(), integers.size()});
}

void write(Writer& writer, nb::handle object) {
  if (nb::isinstance<nb::str>(object)) {
    writer.text(nb::cast<std::string>(object));
  } else if (PyLong_Check(object.ptr())) {  // also a bool or an IntEnum
    writer.integers(std::array{nb::cast<std::int64_t>(nb::int_(object))});
  } else if (nb::isinstance<nb::float_>(object)) {
    writer.reals(std::array{nb::cast<double>(object)});
  } else if (nb::hasattr(object, "__match_args__")) {  // a NamedTuple or a dataclass
    const nb::object names = object.attr("__match_args__");
    writer.begin_fields(nb::len(names));
    for (const nb::handle name : names) {
      writer.name(nb::cast<std::string>(name));
      write(writer, nb::getattr(object, name));
    }
  } else if (nb::isinstance<nb::list>(object) || nb::isinstance<nb::tuple>(object)) {
    writer.begin_list(nb::len(object));
    for (const nb::handle item : object) write(writer, item);
  } else if (nb::hasattr(object, "__array__")) {  // also a NumPy scalar
    write_array(writer, object.attr("__array__")());
  } else {
    const std::string type = nb::inst_name(object).c_str();
    throw nb::type_error(("A solver's description cannot hold a " + type + ".").c_str());
  }
}

nb::bytes serialise(nb::handle description) {
  Writer writer;
  write(writer, description);
  const std::string bytes = writer.finish();
  return nb::bytes(bytes.data(), bytes.size());
}

void make_kernel(KernelHandle* self, const nb::bytes& problem, const nb::bytes& kernel) {
  new (self)
      KernelHandle{load_kernel({problem.c_str(), problem.size()}, {kernel.c_str(), kernel.size()})};
}

nb::bytes evaluate(nb::handle description) {
  const nb::bytes bytes = serialise(description);
  const std::vector<double> outputs = evaluate_alone({bytes.c_str(), bytes.size()});
  return nb::bytes(outputs.data(), outputs.size() * sizeof(double));
}

nb::dict handlers_by_stage(const std::string& version) {
  const FfiHandlers handlers = ffi_handlers(version);
  nb::dict stages;
  stages["instantiate"] = nb::capsule(handlers.instantiate);
  stages["execute"] = nb::capsule(handlers.execute);
  return stages;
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
  module.def("ffi_handlers", handlers_by_stage, "version"_a);
  module.def("usable_cores", usable_cores, "root"_a = "");
  module.def("scratch_limit", scratch_limit, "root"_a = "");
  module.def("generates_code", [] { return native_target().has_value(); });
  module.def("serialise", serialise, "description"_a);
  module.def("evaluate", evaluate, "description"_a);

  nb::class_<KernelHandle>(module, "Kernel")
      .def("__init__", make_kernel, "problem"_a, "kernel"_a)
      .def("run", run, "ports"_a, "operands"_a, "results"_a.noconvert())
      .def("scratch_bytes", [](const KernelHandle& self) { return self.kernel->scratch_bytes(); })
      .def_prop_ro("state_size",
                   [](const KernelHandle& self) { return state_size(*self.kernel->problem); })
      .def_prop_ro("threads",
                   [](const KernelHandle& self) { return self.kernel->settings.threads; })
      .def_prop_ro("calls", [](const KernelHandle& self) { return self.kernel->calls.load(); })
      .def_prop_ro("factorisations",
                   [](const KernelHandle& self) { return self.kernel->factorisations.load(); })
      .def_prop_ro("factorised_stages",
                   [](const KernelHandle& self) { return self.kernel->factorised_stages.load(); });
}

}  // namespace diffmpc
