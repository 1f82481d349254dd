#pragma once

#include <functional>

namespace diffmpc {

// Runs `work` on this thread, and on up to `threads - 1` threads of a process-wide pool as they
// come free. Each run must take pieces of one shared job until none is left. Rethrows the first
// exception once all runs have ended.
void run_on_threads(int threads, const std::function<void()>& work);

}  // namespace diffmpc
