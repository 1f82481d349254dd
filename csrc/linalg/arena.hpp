// A worker's scratch memory: taken while the worker is set up, zeroed, and freed all at once.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

namespace diffmpc {

struct TooLarge : std::runtime_error {
  using std::runtime_error::runtime_error;
};

class Arena {
 public:
  explicit Arena(std::size_t limit) : limit_(limit) {}

  // Aligned to a cache line. The line after it may be read, and rewritten with what it holds.
  template <class T>
  T* take(std::size_t count) {
    const std::size_t bytes = (count * sizeof(T) + kLine - 1) / kLine * kLine;
    if (next_ == nullptr || bytes > left_) grow(bytes);
    char* const start = next_;
    next_ += bytes;
    left_ -= bytes;
    return reinterpret_cast<T*>(start);
  }

  std::size_t bytes() const { return used_; }

 private:
  static constexpr std::size_t kLine = 64;
#ifdef __SANITIZE_ADDRESS__
  static constexpr std::size_t kChunk = 0;  // separate allocations, so that overruns are seen
#else
  static constexpr std::size_t kChunk = 1 << 17;
#endif

  struct Free {
    void operator()(void* memory) const { std::free(memory); }
  };

  void grow(std::size_t bytes) {
    left_ = std::max(bytes, kChunk);
    used_ += left_;
    void* const chunk = used_ <= limit_ ? std::calloc(left_ + 2 * kLine, 1) : nullptr;
    if (chunk == nullptr) {
      throw TooLarge("The problem is too large: a thread needs more than its limit of " +
                     std::to_string(limit_ >> 20) + " MiB of scratch memory.");
    }
    chunks_.emplace_back(chunk);
    next_ = static_cast<char*>(chunk) + (kLine - std::uintptr_t(chunk) % kLine) % kLine;
  }

  std::vector<std::unique_ptr<void, Free>> chunks_;
  std::size_t limit_, used_ = 0, left_ = 0;
  char* next_ = nullptr;
};

}  // namespace diffmpc
