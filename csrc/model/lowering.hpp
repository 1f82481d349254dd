// A graph's body as machine code, which evaluates one vector of stages at a time.
#pragma once

#include <optional>
#include <span>

#include "codegen/machine_code.hpp"
#include "model/graph.hpp"

namespace diffmpc {

struct GeneratedBody {
  // The code's bases. From kFirstSlot on, they point into each of `slots`, at the present stage.
  enum Base {
    kUniforms,
    kArrayTable,  // Bindings::arrays
    kMask,        // the lanes that hold stages of the segment that have not been evaluated yet
    kSums,        // a vector for each row of `sums`, to which the code adds
    kFirstSlot,
  };
  // As many rows as there are lanes, each of which is summed over the stages.
  struct Sums {
    int slot, first_row;
  };

  MachineCode code;
  std::vector<int> slots;
  std::vector<Sums> sums;
};

// Each instruction set's build defines these. The target is none where no code is generated.
std::optional<Target> native_target();
// For Routine::Call. An operation on an array takes array_argument(), and the bases above.
const void* vector_function(Op op);

constexpr std::uint64_t array_argument(int number, int size) {
  return std::uint64_t(number) << 32 | std::uint32_t(size);
}

// `uniforms` has the index of each uniform node that is used. Gives none for a graph that the
// interpreter runs faster.
std::optional<GeneratedBody> generate_body(const Graph& graph, std::span<const int> uses,
                                           std::span<const int> uniforms, int stages, int stride);

}  // namespace diffmpc
