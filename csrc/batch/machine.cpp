#include "batch/machine.hpp"

#include <sched.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>
#include <thread>

namespace diffmpc {

int usable_cores() {
#if defined(__linux__)
  cpu_set_t cores[8];  // each holds 1024, and the system refuses a mask smaller than its own
  // By the process's id, as the caller may be any of XLA's threads.
  if (sched_getaffinity(getpid(), sizeof cores, cores) == 0) {
    return CPU_COUNT_S(sizeof cores, cores);
  }
#endif
  return std::max(1, int(std::thread::hardware_concurrency()));
}

std::size_t scratch_limit() {
  std::size_t total = std::size_t(sysconf(_SC_PAGE_SIZE)) * std::size_t(sysconf(_SC_PHYS_PAGES));
  for (const char* path :
       {"/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"}) {
    std::FILE* const file = std::fopen(path, "r");
    if (file == nullptr) continue;
    if (std::size_t limit; std::fscanf(file, "%zu", &limit) == 1) total = std::min(total, limit);
    std::fclose(file);
  }
  return total / 2;
}

}  // namespace diffmpc
