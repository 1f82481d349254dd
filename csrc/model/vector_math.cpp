// Transcendental functions come from glibc's libmvec where the system has them. They are looked up
// at run time, because the set depends on the glibc version and other systems have none.
#include "model/vector_math.hpp"

#include <dlfcn.h>

#include <array>
#include <string>

namespace diffmpc {
namespace {

// Vectors are passed in registers, so a function of one can be called with two.
using Binary = Vec (*)(Vec, Vec);
using Library = std::array<void*, std::size_t(Op::kCount)>;

template <Op kOp>
Vec lane_by_lane(Vec a, Vec b) {
  for (int lane = 0; lane < kLanes; ++lane) a[lane] = apply(kOp, a[lane], b[lane]);
  return a;
}

Library open_library() {
#if defined(__aarch64__)
  const std::string prefix = "_ZGVnN2";
#else
  const std::string prefix = kLanes == 8 ? "_ZGVeN8" : kLanes == 4 ? "_ZGVdN4" : "_ZGVbN2";
#endif
  constexpr std::pair<Op, const char*> kNames[] = {
      {Op::kExp, "v_exp"},      {Op::kExpm1, "v_expm1"}, {Op::kLog, "v_log"},
      {Op::kLog1p, "v_log1p"},  {Op::kSin, "v_sin"},     {Op::kCos, "v_cos"},
      {Op::kTan, "v_tan"},      {Op::kAsin, "v_asin"},   {Op::kAcos, "v_acos"},
      {Op::kAtan, "v_atan"},    {Op::kSinh, "v_sinh"},   {Op::kCosh, "v_cosh"},
      {Op::kTanh, "v_tanh"},    {Op::kAsinh, "v_asinh"}, {Op::kAcosh, "v_acosh"},
      {Op::kAtanh, "v_atanh"},  {Op::kErf, "v_erf"},     {Op::kPow, "vv_pow"},
      {Op::kAtan2, "vv_atan2"}, {Op::kHypot, "vv_hypot"}};
  Library library = []<int... k>(std::integer_sequence<int, k...>) {
    return Library{reinterpret_cast<void*>(lane_by_lane<Op(k)>)...};
  }(std::make_integer_sequence<int, int(Op::kLookUp)>{});
  if (void* handle = dlopen("libmvec.so.1", RTLD_NOW | RTLD_LOCAL)) {
    for (const auto& [op, name] : kNames) {
      if (void* function = dlsym(handle, (prefix + name).c_str())) library[int(op)] = function;
    }
  }
  return library;
}

const Library kLibrary = open_library();

}  // namespace

void apply(Op op, const Vec* a, const Vec* b, Vec* out, int count) {
  auto each = [=](auto function) {
    for (int k = 0; k < count; ++k) out[k] = function(a[k], b[k]);
  };
  auto truth = [](Mask holds) { return only(holds, splat(1)); };
  // clang-format off
  switch (op) {
    case Op::kSqrt: return each([](Vec x, Vec) { return sqrt(x); });
    case Op::kAbs: return each([](Vec x, Vec) { return abs(x); });
    case Op::kSign: return each([](Vec x, Vec) { return x < 0 ? splat(-1) : x > 0 ? splat(1) : x; });
    case Op::kNot: return each([=](Vec x, Vec) { return truth(x == 0); });
    case Op::kLess: return each([=](Vec x, Vec y) { return truth(x < y); });
    case Op::kLessEqual: return each([=](Vec x, Vec y) { return truth(x <= y); });
    case Op::kEqual: return each([=](Vec x, Vec y) { return truth(x == y); });
    case Op::kNotEqual: return each([=](Vec x, Vec y) { return truth(x != y); });
    case Op::kAnd: return each([=](Vec x, Vec y) { return only(x != 0, truth(y != 0)); });
    case Op::kOr: return each([=](Vec x, Vec y) { return x != 0 ? splat(1) : truth(y != 0); });
    case Op::kMin: return each([](Vec x, Vec y) { return y != y ? x : min(x, y); });
    case Op::kMax: return each([](Vec x, Vec y) { return y != y ? x : max(x, y); });
    default: break;
  }
  // clang-format on
  each(reinterpret_cast<Binary>(kLibrary[int(op)]));
}

const void* elementary_function(Op op) { return kLibrary[int(op)]; }

}  // namespace diffmpc
