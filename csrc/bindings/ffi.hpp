// The XLA custom call. Its first two operands are constants that describe its whole kernel. A
// program loads that when it first runs, and XLA frees it with the program once no run is left.
//
// They are not attributes because XLA copies and parses those for each call in a program, which is
// slow for a large model in an unrolled loop. It keeps equal constants once.
#pragma once

#include <string>

namespace diffmpc {

struct FfiHandlers {
  void* instantiate;
  void* execute;
};

// The handlers refuse programs that were made by any version but the first one given here.
FfiHandlers ffi_handlers(const std::string& version);

}  // namespace diffmpc
