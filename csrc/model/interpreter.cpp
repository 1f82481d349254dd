#include "model/interpreter.hpp"

#include "linalg/dense.hpp"
#include "model/vector_math.hpp"

namespace diffmpc {
namespace {

using Code = Program::Code;

// The stages from `first`, in kVectors vectors, of which the last has `tail` lanes in use.
template <int kVectors>
void run_block(const Program& program, const Bindings& bindings, int stride, int first, int tail,
               const double* uniforms, Vec* registers) {
  constexpr int kLast = kVectors - 1;
  const Mask in_use = first_lanes(tail);
  for (const Program::Instruction& instruction : program.body) {
    auto at = [=](int index) { return registers + std::ptrdiff_t(index) * kVectors; };
    auto row = [&] { return bindings[instruction.a] + instruction.b * stride + first; };
    auto set = [&](auto value) __attribute__((always_inline)) {
      Vec* const out = at(instruction.out);
      Vec results[kVectors];
#pragma GCC unroll 8
      for (int k = 0; k < kVectors; ++k) results[k] = value(k);
#pragma GCC unroll 8
      for (int k = 0; k < kVectors; ++k) out[k] = results[k];
    };
    // clang-format off
    auto a = [&](int k) { return at(instruction.a)[k]; };
    auto b = [&](int k) { return at(instruction.b)[k]; };
    auto c = [&](int k) { return at(instruction.c)[k]; };
    auto d = [&](int k) { return at(instruction.d)[k]; };
    auto A = [&] { return splat(uniforms[instruction.a]); };
    auto C = [&] { return splat(uniforms[instruction.c]); };
    switch (instruction.code) {
      case Code::kBroadcast: set([&](int) { return A(); }); break;
      case Code::kAdd: set([&](int k) { return a(k) + b(k); }); break;
      case Code::kSub: set([&](int k) { return a(k) - b(k); }); break;
      case Code::kMul: set([&](int k) { return a(k) * b(k); }); break;
      case Code::kDiv: set([&](int k) { return a(k) / b(k); }); break;
      case Code::kShift: set([&](int k) { return A() + b(k); }); break;
      case Code::kReflect: set([&](int k) { return A() - b(k); }); break;
      case Code::kScale: set([&](int k) { return A() * b(k); }); break;
      case Code::kReciprocal: set([&](int k) { return A() / b(k); }); break;
      case Code::kMulAdd: set([&](int k) { return a(k) * b(k) + c(k); }); break;
      case Code::kMulSub: set([&](int k) { return a(k) * b(k) - c(k); }); break;
      case Code::kSubMul: set([&](int k) { return c(k) - a(k) * b(k); }); break;
      case Code::kScaleAdd: set([&](int k) { return A() * b(k) + c(k); }); break;
      case Code::kScaleSub: set([&](int k) { return A() * b(k) - c(k); }); break;
      case Code::kMulAddMul: set([&](int k) { return a(k) * b(k) + c(k) * d(k); }); break;
      case Code::kMulSubMul: set([&](int k) { return a(k) * b(k) - c(k) * d(k); }); break;
      case Code::kScaleAddMul: set([&](int k) { return A() * b(k) + c(k) * d(k); }); break;
      case Code::kScaleSubMul: set([&](int k) { return A() * b(k) - c(k) * d(k); }); break;
      case Code::kScaleAddScale: set([&](int k) { return A() * b(k) + C() * d(k); }); break;
      case Code::kIfElseZero: set([&](int k) { return only(a(k) != 0, b(k)); }); break;
      // clang-format on
      case Code::kLoad: {
        // Spare lanes repeat a real stage: stray values would send libmvec down its slow path.
        const double* const source = row();
        set([&](int k) {
          const Vec value = load(source + k * kLanes);
          return k < kLast ? value : (in_use ? value : splat(source[0]));
        });
        break;
      }
      case Code::kStore: {
        double* const target = row();
        const Vec* const source = at(instruction.c);
#pragma GCC unroll 8
        for (int k = 0; k < kLast; ++k) store(target + k * kLanes, source[k]);
        double* const end = target + kLast * kLanes;
        if (tail == 1) {
          *end = source[kLast][0];
        } else {
          store(end, in_use ? source[kLast] : load(end));
        }
        break;
      }
      case Code::kAccumulate: {
        Vec total = only(in_use, c(kLast));
#pragma GCC unroll 8
        for (int k = 0; k < kLast; ++k) total += c(k);
        bindings[instruction.a][instruction.b] += sum_of(total);
        break;
      }
      case Code::kOther:
        apply(Op(instruction.op), at(instruction.a), at(instruction.b), at(instruction.out),
              kVectors);
        break;
      default:
        __builtin_unreachable();
    }
  }
}

}  // namespace

void run_prologue(const Program& program, const Bindings& bindings, double* uniforms) {
  double* out = uniforms;
  for (const auto [op, a, b] : program.prologue) {
    *out++ = op == Op::kInput   ? bindings[a][b]
             : op == Op::kConst ? program.constants[a]
             : op == Op::kMul   ? uniforms[a] * uniforms[b]
             : op == Op::kAdd   ? uniforms[a] + uniforms[b]
                                : apply(op, uniforms[a], uniforms[b]);
  }
}

void run_body(const Program& program, const Bindings& bindings, int stride, int count,
              const double* uniforms, Vec* registers) {
  for (int first = 0; first < count;) {
    // Blocks of equal size, rather than full ones and a narrow, slow remainder.
    const int vectors_left = (count - first + kLanes - 1) / kLanes;
    const int blocks_left = (vectors_left + kBlockVectors - 1) / kBlockVectors;
    const int vectors = (vectors_left + blocks_left - 1) / blocks_left;
    const int tail = std::min(kLanes, count - first - (vectors - 1) * kLanes);
    with_size<kBlockVectors>(vectors, [&](auto size) {
      run_block<size()>(program, bindings, stride, first, tail, uniforms, registers);
    });
    first += vectors * kLanes;
  }
}

}  // namespace diffmpc
