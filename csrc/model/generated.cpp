#include "model/generated.hpp"

#include <algorithm>

#include "linalg/transpose.hpp"
#include "model/array_instructions.hpp"
#include "model/vector_math.hpp"

namespace diffmpc {
namespace {

using enum GeneratedBody::Base;

template <Op kOp>
Vec read_array(Vec a, Vec, double* const* bases, std::uint64_t argument) {
  const auto* const arrays = reinterpret_cast<double* const*>(bases[kArrayTable]);
  return read_array(kOp, {arrays[argument >> 32], std::uint32_t(argument)}, a);
}

}  // namespace

std::optional<Target> native_target() {
  if (kLanes < 4 || !may_generate_code()) return std::nullopt;
  return Target{kLanes, kLanes == 8};
}

const void* vector_function(Op op) {
  if (!is_of_array(op)) return elementary_function(op);
  return reinterpret_cast<const void*>(op == Op::kLookUp       ? read_array<Op::kLookUp>
                                       : op == Op::kCountBelow ? read_array<Op::kCountBelow>
                                                               : read_array<Op::kCountUpTo>);
}

void run_generated(const GeneratedBody& body, const Bindings& bindings, int first, int count,
                   const double* uniforms, double* scratch) {
  Mask fresh = first_lanes(count);
  Vec* const sums = reinterpret_cast<Vec*>(scratch + body.code.frame_doubles());
  std::fill_n(sums, body.sums.size() * kLanes, Vec{});
  double* bases[kFirstSlot + int(kSlotCount)];
  bases[kUniforms] = const_cast<double*>(uniforms);
  bases[kArrayTable] = reinterpret_cast<double*>(const_cast<double**>(bindings.arrays));
  bases[kMask] = reinterpret_cast<double*>(&fresh);
  bases[kSums] = reinterpret_cast<double*>(sums);
  for (int done = 0; done < count; done += kLanes) {
    // The last vector overlaps the one before it.
    const int start = std::max(0, std::min(done, count - kLanes));
    if (start < done) fresh = ~first_lanes(done - start);
    double** base = bases + kFirstSlot;
    for (const int slot : body.slots)
      *base++ = bindings[slot] + (is_shared(slot) ? 0 : first + start);
    body.code(bases, scratch);
  }
  for (const Vec* next = sums; const auto [slot, first_row] : body.sums) {
    Vec square[kLanes];
#pragma GCC unroll 8
    for (Vec& sum : square) sum = *next++;
    double* const totals = bindings[slot] + first_row;
    store(totals, load(totals) + sum_of_each(square));
  }
}

}  // namespace diffmpc
