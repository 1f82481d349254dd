// The entry point, compiled once for each instruction set under the name DIFFMPC_MODULE.
#include <nanobind/nanobind.h>

namespace diffmpc {
void define_codes(nanobind::module_& module);
void define_module(nanobind::module_& module);
}  // namespace diffmpc

#define DIFFMPC_DEFINE(name) NB_MODULE(name, module)
DIFFMPC_DEFINE(DIFFMPC_MODULE) {
  diffmpc::define_codes(module);
  diffmpc::define_module(module);
  module.attr("source_digest") = DIFFMPC_SOURCE_DIGEST;
}
