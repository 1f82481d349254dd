#include "batch/machine.hpp"

#include <sched.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <fstream>
#include <limits>
#include <optional>
#include <sstream>
#include <thread>
#include <vector>

namespace diffmpc {
namespace {

constexpr double kNoLimit = std::numeric_limits<double>::infinity();

bool lists(const std::string& names, const std::string& name) {
  return ("," + names + ",").find("," + name + ",") != std::string::npos;
}

// The process's control group in version 1's hierarchy of that controller, or with "" in version 2.
std::optional<std::string> own_group(const std::string& root, const std::string& controller) {
  std::ifstream file(root + "/proc/self/cgroup");
  for (std::string number, names, path;
       getline(file, number, ':') && getline(file, names, ':') && getline(file, path);) {
    if (lists(names, controller)) return path;
  }
  return std::nullopt;
}

// The folders of the process's group and of those above it, as far as they are mounted. See
// cgroups(7), and proc_pid_mountinfo(5) for the fields.
std::vector<std::string> group_folders(const std::string& root, const std::string& controller) {
  std::vector<std::string> folders;
  std::ifstream mounts(root + "/proc/self/mountinfo");
  for (std::string line; getline(mounts, line);) {
    std::istringstream fields(line);
    std::string skipped, top, mount_point, type, options;
    fields >> skipped >> skipped >> skipped >> top >> mount_point;
    while (fields >> skipped && skipped != "-") continue;
    fields >> type >> skipped >> options;
    if (type != "cgroup2" && !(type == "cgroup" && lists(options, controller))) continue;
    std::string path = own_group(root, type == "cgroup" ? controller : "").value_or("");
    if (top == "/") top.clear();
    path = (path + "/").starts_with(top + "/") ? path.substr(top.size()) : "";
    for (; path.starts_with('/'); path.resize(path.rfind('/'))) {
      folders.push_back(root + mount_point + path);
    }
    folders.push_back(root + mount_point);
  }
  return folders;
}

// The number in that position of a file. "max", -1 and a missing file set no limit.
double read_limit(const std::string& path, int position = 0) {
  std::ifstream file(path);
  double number = 0;
  for (int k = 0; k <= position; ++k) file >> number;
  return file && number > 0 ? number : kNoLimit;
}

int allowed_cores() {
#if defined(__linux__)
  cpu_set_t cores[8];  // each holds 1024, and the system refuses a mask smaller than its own
  // By the process's id, as the caller may be any of XLA's threads.
  if (sched_getaffinity(getpid(), sizeof cores, cores) == 0) {
    return CPU_COUNT_S(sizeof cores, cores);
  }
#endif
  return std::max(1, int(std::thread::hardware_concurrency()));
}

}  // namespace

int usable_cores(const std::string& root) {
  double cores = allowed_cores();
  for (const std::string& folder : group_folders(root, "cpu")) {
    const std::string both = folder + "/cpu.max", old = folder + "/cpu.cfs_";
    for (const auto& [quota, period] :
         {std::pair(read_limit(both), read_limit(both, 1)),
          std::pair(read_limit(old + "quota_us"), read_limit(old + "period_us"))}) {
      if (period < kNoLimit) cores = std::min(cores, std::ceil(quota / period));
    }
  }
  return int(cores);
}

std::size_t scratch_limit(const std::string& root) {
  double total = double(sysconf(_SC_PAGE_SIZE)) * double(sysconf(_SC_PHYS_PAGES));
  for (const std::string& folder : group_folders(root, "memory")) {
    for (const char* name : {"/memory.max", "/memory.limit_in_bytes"}) {
      total = std::min(total, read_limit(folder + name));
    }
  }
  return std::size_t(total / 2);
}

}  // namespace diffmpc
