#include "bindings/ffi.hpp"

#include <xla/ffi/api/ffi.h>

#include <mutex>
#include <unordered_map>

namespace diffmpc {
namespace {

namespace ffi = xla::ffi;

// Equal keys mean equal kernels, so any that is still alive will do.
struct Registry {
  std::mutex mutex;
  std::unordered_multimap<std::int64_t, std::weak_ptr<const Kernel>> kernels;
};

Registry& registry() {
  static auto* const instance = new Registry;  // XLA's threads may outlive static destructors
  return *instance;
}

std::shared_ptr<const Kernel> find_kernel(std::int64_t key) {
  const std::lock_guard lock(registry().mutex);
  for (auto [entry, end] = registry().kernels.equal_range(key); entry != end; ++entry) {
    if (auto kernel = entry->second.lock()) return kernel;
  }
  throw std::invalid_argument(
      "This program's solver does not exist in this process. Create the same MPC here and call it "
      "once before loading a program that was exported elsewhere.");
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

ffi::Error handle(std::int64_t key, ffi::Span<const std::int32_t> ports,
                  ffi::RemainingArgs operands, ffi::RemainingRets results) {
  try {
    Call call{{ports.begin(), ports.size()}, {}, {}};
    for (std::size_t index = 0; index < operands.size(); ++index) {
      const auto buffer = operands.get<ffi::AnyBuffer>(index);
      if (buffer.has_error()) return buffer.error();
      call.operands.push_back(to_array(*buffer));
    }
    for (std::size_t index = 0; index < results.size(); ++index) {
      auto buffer = results.get<ffi::AnyBuffer>(index);
      if (buffer.has_error()) return buffer.error();
      call.results.push_back(to_array(**buffer));
    }
    find_kernel(key)->run(call);
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return {ffi::ErrorCode::kFailedPrecondition, error.what()};
  }
}

XLA_FFI_DEFINE_HANDLER(kHandler, handle,
                       ffi::Ffi::Bind()
                           .Attr<std::int64_t>("key")
                           .Attr<ffi::Span<const std::int32_t>>("ports")
                           .RemainingArgs()
                           .RemainingRets());

}  // namespace

void register_kernel(std::int64_t key, const std::shared_ptr<const Kernel>& kernel) {
  const std::lock_guard lock(registry().mutex);
  std::erase_if(registry().kernels, [](const auto& entry) { return entry.second.expired(); });
  registry().kernels.emplace(key, kernel);
}

void* ffi_handler() { return reinterpret_cast<void*>(kHandler); }

}  // namespace diffmpc
