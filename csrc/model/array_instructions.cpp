#include "model/array_instructions.hpp"

#include "linalg/dense.hpp"
#include "model/interpreter.hpp"

namespace diffmpc {
namespace {

using Code = Program::Code;

// An entry of a vector: where its row or column of the array starts, and its register.
struct Entry {
  std::uint32_t offset, value;
};

// A tile of sums fills the processor's registers, and a run of inputs half of its first cache.
constexpr int kTileRows = kLanes == 8 ? 8 : 4, kTileVectors = 3, kInputsAtOnce = 96;
constexpr int kPrefetchBytes = 128;  // two cache lines ahead
static_assert(Program::kProductPadding % kTileRows == 0);

// As `inside` does for one index.
DIFFMPC_INLINE Vec look_up(const double* array, int size, Vec indices) {
  typedef std::int32_t Integers __attribute__((vector_size(4 * kLanes)));
  const Integers places = __builtin_convertvector(min(max(indices, 0), size - 1), Integers);
  return [&]<int... k>(std::integer_sequence<int, k...>) {
    return Vec{array[places[k]]...};
  }(std::make_integer_sequence<int, kLanes>{});
}

// out[r] += sum over j of array[starts[r] + inputs[j].offset] * (the register of inputs[j])
template <int kVectors>
DIFFMPC_INLINE void add_tile(const double* array, const std::uint32_t* starts, const Entry* inputs,
                             int count, const double* registers, double* out, int out_stride) {
  Vec sums[kTileRows][kVectors];
  const double* rows[kTileRows];
#pragma GCC unroll 8
  for (int r = 0; r < kTileRows; ++r) {
    rows[r] = array + starts[r];
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) sums[r][v] = load(out + r * out_stride + v * kLanes);
  }
  for (int j = 0; j < count; ++j) {
    const std::size_t offset = inputs[j].offset;
    Vec x[kVectors];
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) x[v] = load(registers + inputs[j].value + v * kLanes);
    // The next tile of a transpose, whose lines lie too far apart for the processor to foresee.
    __builtin_prefetch(
        reinterpret_cast<const void*>(std::uintptr_t(rows[0] + offset) + kPrefetchBytes), 0, 2);
#pragma GCC unroll 8
    for (int r = 0; r < kTileRows; ++r) {
      const Vec weight = splat(rows[r][offset]);
#pragma GCC unroll 3
      for (int v = 0; v < kVectors; ++v) sums[r][v] += weight * x[v];
    }
  }
#pragma GCC unroll 8
  for (int r = 0; r < kTileRows; ++r) {
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) store(out + r * out_stride + v * kLanes, sums[r][v]);
  }
}

void multiply(const double* array, std::span<const Entry> inputs,
              std::span<const std::uint32_t> starts, Registers registers, double* out) {
  const int size = registers.vectors * kLanes, count = int(inputs.size());
  std::fill_n(out, starts.size() * size, 0.0);
  for (int first = 0; first < count; first += kInputsAtOnce) {
    const int now = std::min(kInputsAtOnce, count - first);
    for (std::size_t row = 0; row < starts.size(); row += kTileRows) {
      for (int done = 0, left; (left = registers.vectors - done) > 0;) {
        const int vectors = next_tile_vectors(left, kTileVectors);
        with_size<kTileVectors>(vectors, [&](auto width) __attribute__((always_inline)) {
          add_tile<width.value>(array, &starts[row], &inputs[first], now,
                                registers.first + done * kLanes, out + row * size + done * kLanes,
                                size);
        });
        done += vectors;
      }
    }
  }
}

// array[i][j] += the sum over the stages of rows[i] * columns[j]. The columns are first laid out
// in `scratch` with a row for each stage, so that the vectors run along the array's rows.
void add_outer_products(double* array, int width, std::span<const Entry> rows,
                        std::span<const Entry> columns, Registers registers, double* scratch) {
  // In a branch that is not taken one side is zero, and the other need not be finite.
  int stages[kBlockVectors * kLanes], count = 0;
  for (int stage = 0; stage < registers.stages; ++stage) {
    auto is_zero = [&](Entry entry) { return registers.first[entry.value + stage] == 0; };
    if (std::ranges::all_of(rows, is_zero) || std::ranges::all_of(columns, is_zero)) continue;
    double* const packed = scratch + std::size_t(count) * width;
    std::fill_n(packed, width, 0.0);
    for (const auto [offset, value] : columns) packed[offset] = registers.first[value + stage];
    stages[count++] = stage;
  }

  auto add = [&]<class V>(int i, auto height, int j, auto vectors, V)
                 __attribute__((always_inline)) {
                   constexpr int kStep = sizeof(V) / sizeof(double);
                   V sums[height.value][vectors.value] = {};
                   const double* scales[height.value];
                   for (int r = 0; r < height.value; ++r)
                     scales[r] = registers.first + rows[i + r].value;
                   for (int s = 0; s < count; ++s) {
                     const double* const x = scratch + std::size_t(s) * width + j;
#pragma GCC unroll 4
                     for (int r = 0; r < height.value; ++r) {
                       const V scale = splat<V>(scales[r][stages[s]]);
#pragma GCC unroll 3
                       for (int v = 0; v < vectors.value; ++v)
                         sums[r][v] += scale * load<V>(x + v * kStep);
                     }
                   }
#pragma GCC unroll 4
                   for (int r = 0; r < height.value; ++r) {
#pragma GCC unroll 3
                     for (int v = 0; v < vectors.value; ++v) {
                       double* const target = array + rows[i + r].offset + j + v * kStep;
                       store(target, load<V>(target) + sums[r][v]);
                     }
                   }
                 };
  for_tiles<4>(0, count > 0 ? int(rows.size()) : 0, [&](int i, auto height) {
    for_tiles<kTileVectors>(0, width / kLanes, [&](int j, auto vectors) {
      add(i, height, j * kLanes, vectors, Vec{});
    });
    for (int j = width - width % kLanes; j < width; ++j) add(i, height, j, Constant<1>{}, 0.0);
  });
}

}  // namespace

Vec read_array(Op op, std::span<const double> array, Vec a) {
  if (op == Op::kLookUp) return look_up(array.data(), int(array.size()), a);
  for (int lane = 0; lane < kLanes; ++lane) a[lane] = count_below(op, array, a[lane]);
  return a;
}

const std::uint32_t* run_on_array(const Program::Form& form, const std::uint32_t* next,
                                  const Bindings& bindings, Registers registers) {
  double* const array = bindings.arrays[*next++];
  const int size = int(*next++), lanes = registers.vectors * kLanes;
  auto take_register = [&] { return registers.first + *next++; };
  auto take_entries = [&] {
    const std::span entries(reinterpret_cast<const Entry*>(next + 1), *next);
    next += 1 + 2 * entries.size();
    return entries;
  };
  if (form.code == Code::kProduct) {
    const std::span inputs = take_entries();
    const std::span starts(next, form.results);
    next += starts.size();
    multiply(array, inputs, starts, registers, take_register());
  } else if (form.code == Code::kOuter) {
    const std::span rows = take_entries(), columns = take_entries();
    double* const scratch = take_register();
    if (array) add_outer_products(array, form.results, rows, columns, registers, scratch);
  } else if (form.code == Code::kScatter) {
    const double *const index = take_register(), *const value = take_register();
    for (int k = 0; array && k < registers.stages; ++k) array[inside(index[k], size)] += value[k];
  } else {
    const double* const a = take_register();
    double* const out = take_register();
    for (int k = 0; k < lanes; k += kLanes) {
      store(out + k, read_array(form.op, {array, std::size_t(size)}, load(a + k)));
    }
  }
  return next;
}

}  // namespace diffmpc
