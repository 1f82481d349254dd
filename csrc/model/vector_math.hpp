// Any tape operation on whole vectors.
#pragma once

#include "linalg/simd.hpp"
#include "model/operations.hpp"

namespace diffmpc {

// out[k] = op(a[k], b[k]) for k < count. `out` may be `a` or `b`.
void apply(Op op, const Vec* a, const Vec* b, Vec* out, int count);

// A function of two vectors.
const void* elementary_function(Op op);

}  // namespace diffmpc
