#include "qp/sparse_product.hpp"

namespace diffmpc {
namespace {

// Adds the product at `count` stages, which fill all but the last of kVectors vectors. A constant
// matrix is given as its value for each term.
template <int kVectors, bool kConstant>
void add_to_block(const Segment::Product& product, const double* matrix, const double* in,
                  double* out, std::ptrdiff_t stride, int count) {
  const Mask in_use = first_lanes(count - (kVectors - 1) * kLanes);
  const Segment::Product::Term* term = product.terms.data();
  for (const auto [row, terms] : product.sums) {
    double* const target = out + row * stride;
    Vec sums[kVectors];
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) sums[v] = load(target + v * kLanes);
    const Vec last = sums[kVectors - 1];
    for (const auto* const end = term + terms; term < end; ++term) {
      const double* const values = kConstant ? matrix++ : matrix + term->entry * stride;
      const double* const source = in + term->source * stride;
#pragma GCC unroll 8
      for (int v = 0; v < kVectors; ++v) {
        sums[v] +=
            (kConstant ? splat(*values) : load(values + v * kLanes)) * load(source + v * kLanes);
      }
    }
    sums[kVectors - 1] = in_use ? sums[kVectors - 1] : last;
#pragma GCC unroll 8
    for (int v = 0; v < kVectors; ++v) store(target + v * kLanes, sums[v]);
  }
}

template <bool kConstant>
void add_to_stage(const Segment::Product& product, const double* matrix, const double* in,
                  double* out, std::ptrdiff_t stride, int) {
  const Segment::Product::Term* term = product.terms.data();
  for (const auto [row, terms] : product.sums) {
    double sum = out[row * stride];
    for (const auto* const end = term + terms; term < end; ++term) {
      sum += (kConstant ? *matrix++ : matrix[term->entry * stride]) * in[term->source * stride];
    }
    out[row * stride] = sum;
  }
}

constexpr int kMostVectors = 8;  // whose sums stay in registers

// By the number of vectors, with 0 for a single stage.
template <bool kConstant>
constexpr auto kAddByWidth = []<int... k>(std::integer_sequence<int, k...>) {
  return std::array{add_to_stage<kConstant>, add_to_block<k + 1, kConstant>...};
}(std::make_integer_sequence<int, kMostVectors>{});

}  // namespace

SparseProduct::SparseProduct(const Problem& problem, Segment::Product Segment::* which,
                             Arena& arena) {
  for (const Segment& segment : problem.segments) {
    const Segment::Product& product = segment.*which;
    if (product.terms.empty()) continue;
    parts_.push_back({product, segment.first, segment.first + segment.count,
                      product.is_constant ? arena.take<double>(product.terms.size()) : nullptr});
  }
}

void SparseProduct::add(Table matrix, std::uint64_t version, const double* in, double* out) const {
  const bool is_new = std::exchange(version_, version) != version;
  for (const auto& [product, first, end, constants] : parts_) {
    for (std::size_t index = 0; is_new && constants && index < product.terms.size(); ++index) {
      constants[index] = matrix.at(product.terms[index].entry, first);
    }
    for (int k = first; k < end; k += kMostVectors * kLanes) {
      const int count = std::min(end - k, kMostVectors * kLanes);
      const int vectors = count == 1 ? 0 : vectors_for(count);
      (constants ? kAddByWidth<true> : kAddByWidth<false>)[vectors](
          product, constants ? constants : matrix.data + k, in + k, out + k, matrix.stride, count);
    }
  }
}

}  // namespace diffmpc
