// The XLA custom call. A compiled program names its kernel by a key.
#pragma once

#include <cstdint>
#include <memory>

#include "batch/kernel.hpp"

namespace diffmpc {

// The key works for as long as something else owns the kernel.
void register_kernel(std::int64_t key, const std::shared_ptr<const Kernel>& kernel);

void* ffi_handler();

}  // namespace diffmpc
