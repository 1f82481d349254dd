// A routine as x86-64 code. Its memory is never writable and executable at once.
#pragma once

#include <memory>
#include <span>

#include "codegen/routine.hpp"

namespace diffmpc {

struct Target {
  int lanes;  // 1, 4 or 8. One lane has no calls.
  bool has_avx512;
};

// False on other processors, where the system forbids it, and with JAX_DIFFMPC_MACHINE_CODE=0.
// The answer never changes, so all threads round alike.
bool may_generate_code();

class MachineCode {
 public:
  // No place may lie this many doubles past its base, nor a routine have this many nodes.
  static constexpr int kLimit = 1 << 24;

  MachineCode(Routine routine, Target target);

  // The frame is scratch memory of frame_doubles().
  void operator()(double* const* bases, double* frame) const { entry_(bases, frame); }
  std::size_t frame_doubles() const { return frame_doubles_; }

 private:
  std::shared_ptr<const std::vector<double>> constants_;
  std::shared_ptr<void> pages_;
  void (*entry_)(double* const*, double*);
  std::size_t frame_doubles_;
};

}  // namespace diffmpc
