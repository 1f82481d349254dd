#include "bindings/ffi.hpp"

#include <xla/ffi/api/ffi.h>

#include <mutex>

#include "bindings/description.hpp"

namespace diffmpc {
namespace {

namespace ffi = xla::ffi;

const std::string* this_version = nullptr;  // never freed: XLA's threads may outlive destructors

constexpr std::size_t kDescriptions = 2;

std::string_view description(const ffi::RemainingArgs& operands, std::size_t index) {
  const auto buffer = operands.get<ffi::Buffer<ffi::U32>>(index);
  require(buffer.has_value(), "A call must start with the two descriptions of its solver.");
  return {static_cast<const char*>(buffer->untyped_data()), buffer->size_bytes()};
}

// What a program holds for each of its calls. Several threads may run one program at once.
class CallSite {
 public:
  static inline ffi::TypeId id = XLA_FFI_UNKNOWN_TYPE_ID;

  explicit CallSite(ffi::Span<const std::int32_t> ports) : ports(ports.begin(), ports.end()) {}

  const Kernel& kernel(const ffi::RemainingArgs& operands) {
    const std::lock_guard lock(mutex_);
    if (!kernel_) kernel_ = load_kernel(description(operands, 0), description(operands, 1));
    return *kernel_;
  }

  const std::vector<std::int32_t> ports;

 private:
  std::mutex mutex_;
  std::shared_ptr<const Kernel> kernel_;
};

ffi::ErrorOr<std::unique_ptr<CallSite>> instantiate(ffi::Dictionary attributes) {
  try {
    const auto version = attributes.get<std::string_view>("version");
    require(version.has_value() && *version == *this_version,
            "This program was made by another version of jax_diffmpc. Exported programs are for "
            "passing between processes of one version, not for storage. Export it again.");
    const auto ports = attributes.get<ffi::Span<const std::int32_t>>("ports");
    require(ports.has_value(), "A call must name its ports.");
    return std::make_unique<CallSite>(*ports);
  } catch (const std::exception& error) {
    return ffi::Unexpected(ffi::Error(ffi::ErrorCode::kFailedPrecondition, error.what()));
  }
}

Array to_array(const ffi::AnyBuffer& buffer) {
  const ffi::DataType element = buffer.element_type();
  const Type type = element == ffi::F64   ? Type::kFloat64
                    : element == ffi::F32 ? Type::kFloat32
                    : element == ffi::S32 ? Type::kInt32
                    : element == ffi::U32 ? Type::kUInt32
                                          : Type::kOther;
  return {buffer.untyped_data(), type, {buffer.dimensions().begin(), buffer.dimensions().size()}};
}

ffi::Error execute(CallSite* site, ffi::RemainingArgs operands, ffi::RemainingRets results) {
  try {
    Call call{site->ports, {}, {}};
    call.operands.reserve(operands.size());
    call.results.reserve(results.size());
    for (std::size_t index = kDescriptions; index < operands.size(); ++index) {
      const auto buffer = operands.get<ffi::AnyBuffer>(index);
      if (buffer.has_error()) return buffer.error();
      call.operands.push_back(to_array(*buffer));
    }
    for (std::size_t index = 0; index < results.size(); ++index) {
      auto buffer = results.get<ffi::AnyBuffer>(index);
      if (buffer.has_error()) return buffer.error();
      call.results.push_back(to_array(**buffer));
    }
    site->kernel(operands).run(call);
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return {ffi::ErrorCode::kFailedPrecondition, error.what()};
  }
}

XLA_FFI_DEFINE_HANDLER(kInstantiate, instantiate, ffi::Ffi::BindInstantiate().Attrs());
XLA_FFI_DEFINE_HANDLER(
    kExecute, execute,
    ffi::Ffi::Bind().Ctx<ffi::State<CallSite>>().RemainingArgs().RemainingRets());

// XLA first calls a handler when it registers it, and must know the state's type by then.
// jax.ffi.register_ffi_type is too late: when JAX starts, it registers types after handlers.
XLA_FFI_Error* register_type_and_instantiate(XLA_FFI_CallFrame* frame) {
  static constexpr ffi::TypeInfo kInfo = ffi::MakeTypeInfo<CallSite>();
  if (CallSite::id == XLA_FFI_UNKNOWN_TYPE_ID) {
    XLA_FFI_Error* const error =
        ffi::Ffi::RegisterTypeId(frame->api, "jax_diffmpc", &CallSite::id, &kInfo);
    if (error != nullptr) return error;
  }
  return kInstantiate(frame);
}

}  // namespace

FfiHandlers ffi_handlers(const std::string& version) {
  if (this_version == nullptr) this_version = new std::string(version);
  return {reinterpret_cast<void*>(register_type_and_instantiate),
          reinterpret_cast<void*>(kExecute)};
}

}  // namespace diffmpc
