// One thread's share of a batch, with all the memory that it needs.
#pragma once

#include "batch/kernel.hpp"

namespace diffmpc {

class Worker {
 public:
  Worker(const Kernel& kernel, bool packed) : kernel(kernel), packed(packed) {}
  virtual ~Worker() = default;

  // Takes problems from the allotment until none is left.
  virtual void run(Batch& batch, Allotment& allotment) = 0;
  virtual std::size_t bytes() const = 0;

  const Kernel& kernel;
  const bool packed;  // it was asked to fill SIMD lanes
};

std::unique_ptr<Worker> make_worker(const Kernel& kernel, bool packed);

// "baseline", "avx2" or "avx512".
const char* instruction_set();

}  // namespace diffmpc
