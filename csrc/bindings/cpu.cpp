// Says which builds of the core this processor can run, before any of them is loaded.
#include <nanobind/nanobind.h>

NB_MODULE(_cpu, module) {
  module.def("instruction_sets", [] {
    nanobind::list sets;
    sets.append("baseline");
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return sets;
    sets.append("avx2");
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl")) {
      sets.append("avx512");
    }
#endif
    return sets;
  });
}
