#include "codegen/machine_code.hpp"

#include <sys/mman.h>

#include <cstdlib>
#include <cstring>
#include <string_view>

#include "codegen/emitter.hpp"

namespace diffmpc {
namespace {

// Null if the system refuses.
std::shared_ptr<void> make_executable(std::span<const std::uint8_t> bytes) {
  const std::size_t size = bytes.size();
  void* const start = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
  if (start == MAP_FAILED) return nullptr;
  std::shared_ptr<void> pages(start, [size](void* memory) { munmap(memory, size); });
  std::memcpy(start, bytes.data(), size);
  return mprotect(start, size, PROT_READ | PROT_EXEC) == 0 ? pages : nullptr;
}

}  // namespace

bool may_generate_code() {
#if defined(__x86_64__)
  static const bool answer = [] {
    const char* const setting = std::getenv("JAX_DIFFMPC_MACHINE_CODE");
    constexpr std::uint8_t kReturn[] = {0xC3};
    return !(setting && std::string_view(setting) == "0") && make_executable(kReturn);
  }();
  return answer;
#else
  return false;
#endif
}

MachineCode::MachineCode(Routine routine, Target target)
    : constants_(std::make_shared<const std::vector<double>>(routine.constants)) {
  const Emitted emitted = emit(std::move(routine), target, constants_->data());
  pages_ = make_executable(emitted.bytes);
  if (!pages_) throw std::bad_alloc();
  entry_ = reinterpret_cast<decltype(entry_)>(pages_.get());
  frame_doubles_ = emitted.frame_doubles;
}

}  // namespace diffmpc
