#include "model/interpreter.hpp"

#include "linalg/dense.hpp"
#include "model/array_instructions.hpp"
#include "model/generated.hpp"
#include "model/vector_math.hpp"

namespace diffmpc {
namespace {

using Code = Program::Code;

// Blocks of equal size, rather than full ones and a narrow, slow remainder.
int next_block_vectors(int stages_left) {
  const int vectors = vectors_for(stages_left);
  if (vectors <= kBlockVectors) return vectors;
  const int blocks = (vectors + kBlockVectors - 1) / kBlockVectors;
  return (vectors + blocks - 1) / blocks;
}

// The stages from `first`, in kVectors vectors, of which the last has `tail` lanes in use.
template <int kVectors>
struct Block {
  static constexpr int kLast = kVectors - 1;

  const Bindings& bindings;
  int stride, first, tail;
  const double* uniforms;
  double* registers;
  const std::uint32_t* next;  // operand

  template <class Body>
  static DIFFMPC_INLINE void each(Body body) {
    [&]<int... k>(std::integer_sequence<int, k...>) __attribute__((always_inline)) {
      (body(k), ...);
    }(std::make_integer_sequence<int, kVectors>{});
  }

  DIFFMPC_INLINE Vec uniform() { return splat(uniforms[*next++]); }
  DIFFMPC_INLINE Vec* indexed() { return reinterpret_cast<Vec*>(registers + *next++); }

  // An address that is computed once. On Intel processors, base plus index costs an extra
  // micro-operation in every store and in every arithmetic instruction that reads memory.
  DIFFMPC_INLINE Vec* pointer() {
    Vec* address = indexed();
    asm("" : "+r"(address));
    return address;
  }

  DIFFMPC_INLINE double* row() {
    double* const table = bindings[*next++];
    return table + std::ptrdiff_t(*next++) * stride + first;
  }

  template <class Value>
  DIFFMPC_INLINE void result(Value value) {
    Vec* const out = pointer();
    each([&](int k) { out[k] = value(k); });
  }

  template <class Value>
  DIFFMPC_INLINE void write(double* target, Mask in_use, Value value) {
    each([&](int k) {
      double* const place = target + k * kLanes;
      if (kVectors == 1 && tail == 1) return void(*place = value(k)[0]);
      store(place, k < kLast ? value(k) : (in_use ? value(k) : load(place)));
    });
  }

  DIFFMPC_INLINE void sum(int addend, int scaled, int added, int subtracted) {
    Vec total[kVectors];
    if (addend != 0) {
      const Vec* const a = indexed();
      each([&](int k) { total[k] = addend > 0 ? a[k] : -a[k]; });
    } else {
      each([&](int k) { total[k] = splat(-0.0); });  // the zero that the compiler can drop
    }
#pragma GCC unroll 4  // these are the long sums of a matrix product
    for (int term = 0; term < scaled; ++term) {
      const Vec a = uniform(), *const b = pointer();
      each([&](int k) { total[k] += a * b[k]; });
    }
    for (int term = 0; term < added; ++term) {
      const Vec *const a = pointer(), *const b = pointer();
      each([&](int k) { total[k] += a[k] * b[k]; });
    }
    for (int term = 0; term < subtracted; ++term) {
      const Vec *const a = pointer(), *const b = pointer();
      each([&](int k) { total[k] -= a[k] * b[k]; });
    }
    result([&](int k) { return total[k]; });
  }

  template <class Body>
  static DIFFMPC_INLINE void repeat(int count, Body body) {
    do body();
    while (--count);
  }

  // The commonest short sums get loops of their own.
  DIFFMPC_INLINE void sums(const Program::Form& form, int count) {
    auto matches = [&](int addend, int scaled, int added,
                       int subtracted) __attribute__((always_inline)) {
      if (form.addend != addend || form.scaled != scaled || form.added != added ||
          form.subtracted != subtracted) {
        return false;
      }
      repeat(count,
             [&]() __attribute__((always_inline)) { sum(addend, scaled, added, subtracted); });
      return true;
    };
    if (matches(0, 0, 1, 0) || matches(0, 1, 0, 0) || matches(1, 0, 1, 0) || matches(1, 1, 0, 0) ||
        matches(1, 0, 0, 1) || matches(0, 0, 2, 0) || matches(0, 0, 1, 1)) {
      return;
    }
    const Program::Form local = form;
    repeat(count, [&]() __attribute__((always_inline)) {
      sum(local.addend, local.scaled, local.added, local.subtracted);
    });
  }

  template <bool kUniformFirst, class Function>
  DIFFMPC_INLINE void binary(int count, Function function) {
    repeat(count, [&]() __attribute__((always_inline)) {
      if constexpr (kUniformFirst) {
        const Vec a = uniform(), *const b = pointer();
        result([&](int k) { return function(a, b[k]); });
      } else {
        const Vec *const a = indexed(), *const b = pointer();
        result([&](int k) { return function(a[k], b[k]); });
      }
    });
  }

  DIFFMPC_INLINE void transfer(Code code, int count) {
    const Mask in_use = first_lanes(tail);
    repeat(count, [&]() __attribute__((always_inline)) {
      if (code == Code::kLoad) {
        // Spare lanes repeat a real stage: stray values would send libmvec down its slow path.
        const double* const source = row();
        result([&](int k) {
          const Vec value = load(source + k * kLanes);
          return k < kLast ? value : (in_use ? value : splat(source[0]));
        });
      } else if (code == Code::kStore) {
        double* const target = row();
        const Vec* const a = indexed();
        write(target, in_use, [&](int k) { return a[k]; });
      } else if (code == Code::kFill) {
        double* const target = row();
        const Vec a = uniform();
        write(target, in_use, [&](int) { return a; });
      } else {
        double* const table = bindings[*next++];
        double& target = table[*next++];
        const Vec* const a = pointer();
        Vec total = only(in_use, a[kLast]);
        each([&](int k) { total = k < kLast ? total + a[k] : total; });
        target += sum_of(total);
      }
    });
  }

  __attribute__((flatten, noinline)) static void run(const Program& program, const Block& start) {
    Block block = start;
    for (const auto& [form, count] : program.runs) block.run(form, count);
  }

  DIFFMPC_INLINE void run(const Program::Form& form, int count) {
    // clang-format off
    switch (form.code) {
      case Code::kLoad: return transfer(Code::kLoad, count);
      case Code::kStore: return transfer(Code::kStore, count);
      case Code::kFill: return transfer(Code::kFill, count);
      case Code::kAccumulate: return transfer(Code::kAccumulate, count);
      case Code::kAdd: return binary<false>(count, [](Vec a, Vec b) { return a + b; });
      case Code::kSub: return binary<false>(count, [](Vec a, Vec b) { return a - b; });
      case Code::kDiv: return binary<false>(count, [](Vec a, Vec b) { return a / b; });
      case Code::kShift: return binary<true>(count, [](Vec a, Vec b) { return a + b; });
      case Code::kReflect: return binary<true>(count, [](Vec a, Vec b) { return a - b; });
      case Code::kReciprocal: return binary<true>(count, [](Vec a, Vec b) { return a / b; });
      case Code::kIfElseZero: return binary<false>(count, [](Vec a, Vec b) { return only(a != 0, b); });
      case Code::kSum: return sums(form, count);
      // clang-format on
      case Code::kBroadcast:
        return repeat(count, [&] { result([a = uniform()](int) { return a; }); });
      case Code::kOther:
        return repeat(count, [&] {
          const Vec *const a = indexed(), *const b = indexed();
          apply(form.op, a, b, indexed(), kVectors);
        });
      case Code::kComponent:
        return repeat(count, [&] {
          const Vec* a = indexed();
          a += *next++ * kVectors;
          result([&](int k) { return a[k]; });
        });
      case Code::kRead:
      case Code::kProduct:
      case Code::kScatter:
      case Code::kOuter:
        return repeat(count, [&] {
          next = run_on_array(form, next, bindings, {registers, kVectors, kLast * kLanes + tail});
        });
    }
  }
};

}  // namespace

int register_size(int stages) { return next_block_vectors(stages) * kLanes; }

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

void run_body(const Program& program, const Bindings& bindings, int stride, int first, int count,
              const double* uniforms, double* registers) {
  if (program.generated) {
    return run_generated(*program.generated, bindings, first, count, uniforms, registers);
  }
  for (const int end = first + count; first < end;) {
    const int vectors = next_block_vectors(end - first);
    const int tail = std::min(kLanes, end - first - (vectors - 1) * kLanes);
    with_size<kBlockVectors>(vectors, [&](auto size) {
      Block<size()>::run(
          program, {bindings, stride, first, tail, uniforms, registers, program.operands.data()});
    });
    first += vectors * kLanes;
  }
}

}  // namespace diffmpc
