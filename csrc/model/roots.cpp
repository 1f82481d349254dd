#include "model/roots.hpp"

namespace diffmpc {
namespace {

// Plain Newton steps come first: in a stiff model the residual often rises on the way to the root.
constexpr int kPlainIterations = 25, kMaxIterations = 80;
constexpr double kTolerance = 1e-10;         // on the Newton step, relative to 1 + |root|
constexpr double kRoundingTolerance = 1e-7;  // the same, once the residual stops falling

}  // namespace

RootFinder::RootFinder(const Problem& problem, Arena& arena) {
  int size = 0;
  for (const Segment& segment : problem.segments) {
    for (const Segment::Root& root : segment.roots) size = std::max(size, root.size);
  }
  const int stages = size > 0 ? problem.dims.stages : 0;
  residual = Table(arena, size, problem.dims.stride);
  jacobian = Table(arena, size * size, problem.dims.stride);
  last_step_ = Table(arena, size, problem.dims.stride);
  best_norm_ = arena.take<double>(stages);
  factors_ = arena.take<double>(size * size);
  vector_ = arena.take<double>(size);
  pivots_ = arena.take<int>(size);
  done_ = arena.take<bool>(stages);
}

void RootFinder::begin(const Segment& segment, const Segment::Root& root, Table roots) {
  for (int row = 0; row < root.size; ++row) {
    std::fill_n(roots.row(root.offset + row) + segment.first, segment.count, 0.0);
  }
  std::fill_n(best_norm_ + segment.first, segment.count, kInfinity);
  std::fill_n(done_ + segment.first, segment.count, false);
}

bool RootFinder::advance(const Segment::Root& root, Table roots, int stage, int iteration) {
  const int size = root.size;
  auto unknown = [&](int row) -> double& { return roots.at(root.offset + row, stage); };
  double norm = 0, step = 0, scale = 1;
  for (int row = 0; row < size; ++row) {
    vector_[row] = residual.at(row, stage);
    norm += vector_[row] * vector_[row];
    scale = std::max(scale, 1 + std::fabs(unknown(row)));
  }
  factorise(size, stage);
  back_solve(size, vector_);
  for (int row = 0; row < size; ++row) step += std::fabs(vector_[row]);

  const bool improved = norm < best_norm_[stage] && std::isfinite(step);
  if (step <= (improved ? kTolerance : kRoundingTolerance) * scale) {
    for (int column = 0; column < size; ++column) {
      std::fill_n(vector_, size, 0.0);
      vector_[column] = 1;
      back_solve(size, vector_);
      for (int row = 0; row < size; ++row) unknown(size + column * size + row) = vector_[row];
    }
    return true;
  }
  if (iteration == kMaxIterations || (iteration == 0 && !improved)) {
    for (int row = 0; row < size; ++row) unknown(row) = kNaN;
    return true;
  }
  if (iteration == kPlainIterations) {
    for (int row = 0; row < size; ++row) unknown(row) = last_step_.at(row, stage) = 0;
    best_norm_[stage] = kInfinity;
    return false;
  }
  const bool keep = improved || (iteration < kPlainIterations && std::isfinite(step));
  if (keep) best_norm_[stage] = norm;
  for (int row = 0; row < size; ++row) {
    double& last = last_step_.at(row, stage);
    last = keep ? vector_[row] : last / 2;
    unknown(row) += keep ? -last : last;  // a step that did harm is halved
  }
  return false;
}

// LU with row pivoting. Matrices are column-major.
void RootFinder::factorise(int size, int stage) {
  for (int entry = 0; entry < size * size; ++entry) factors_[entry] = jacobian.at(entry, stage);
  for (int k = 0; k < size; ++k) {
    double* const column = factors_ + k * size;
    int pivot = k;
    for (int row = k + 1; row < size; ++row) {
      if (std::fabs(column[row]) > std::fabs(column[pivot])) pivot = row;
    }
    pivots_[k] = pivot;
    std::swap(column[k], column[pivot]);
    column[k] = 1 / column[k];
    for (int row = k + 1; row < size; ++row) column[row] *= column[k];
    for (double* later = column + size; later != factors_ + size * size; later += size) {
      std::swap(later[k], later[pivot]);
      const double factor = later[k];
      if (factor == 0) continue;
      for (int row = k + 1; row < size; ++row) later[row] -= factor * column[row];
    }
  }
}

void RootFinder::back_solve(int size, double* vector) const {
  for (int k = 0; k < size; ++k) {
    std::swap(vector[k], vector[pivots_[k]]);
    const double value = vector[k];
    for (int row = k + 1; row < size; ++row) vector[row] -= value * factors_[k * size + row];
  }
  for (int k = size - 1; k >= 0; --k) {
    const double value = vector[k] *= factors_[k * size + k];
    for (int row = 0; row < k; ++row) vector[row] -= value * factors_[k * size + row];
  }
}

}  // namespace diffmpc
