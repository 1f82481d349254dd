// A call, checked and arranged as problems, each with some right-hand sides.
//
// An axis along which only tangents or cotangents vary lists the right-hand sides of one problem,
// which share a factorisation.
#pragma once

#include <atomic>

#include "batch/call.hpp"
#include "nlp/options.hpp"

namespace diffmpc {

enum class Mode { kSolve, kForward, kReverse };

class PartialSums;

// The problems that some threads take turns at, with at most `at_once` in each thread.
struct Allotment {
  std::atomic<std::int64_t> next;
  std::int64_t end, at_once;
  PartialSums* sums = nullptr;  // if there are `array_results`
};

class Batch {
 public:
  struct Stream {
    const Port* port;
    Type type;
    std::int64_t size;  // of one problem's part
    char* data;
    std::vector<std::int64_t> strides;  // in bytes, for each axis
    bool is_known_finite = false;
  };

  // Throws std::invalid_argument unless every array fits its port.
  Batch(const Problem& problem, const std::vector<Port>& ports, Mode mode, const Call& call);

  char* locate(const Stream& stream, std::int64_t problem, std::int64_t rhs = 0) const;

  // For an operand of the field kArray.
  std::span<double> values_of(const Stream& stream, std::int64_t problem,
                              std::int64_t rhs = 0) const {
    return {reinterpret_cast<double*>(locate(stream, problem, rhs)), std::size_t(stream.size)};
  }

  // Whether a tangent or cotangent of some parameter is given or asked for.
  bool seeds_parameters() const;
  bool directs_parameters() const;
  // Whether a right-hand side has the same part of these as the one before it.
  bool repeats(const std::vector<Stream>& streams, std::int64_t problem, std::int64_t rhs) const;

  // Moves one problem's part between an array and a field's table.
  static void read(const Stream& stream, const char* part, double* table);
  static void read_copies(const Stream& stream, const char* part, double* table);
  static void write(const Stream& stream, char* part, const double* table);
  static void fill(const Stream& stream, char* part, double value);

  void record_failure(std::int64_t problem, Status status);
  std::pair<std::int64_t, Status> first_failure() const {
    return {first_failure_ / int(Status::kCount), Status(first_failure_ % int(Status::kCount))};
  }

  std::vector<Stream> operands, seeds, directions, results;
  std::vector<Stream> seed_directions;  // the changes of a cotangent along the direction
  // Those of the field kArray. The last starts at zero, and the others are in float64.
  std::vector<Stream> arrays, array_seeds, array_directions, array_results;
  std::int64_t problems = 1, rhs_count = 1;

  // Shared by the threads.
  std::atomic<std::int64_t> failures = 0;

 private:
  enum class Role { kPrimal, kSeed, kDirection, kResult };

  void find_shape(Mode mode, const Call& call);
  void add(Stream stream, std::span<const std::int64_t> shape, Role role);
  void widen(Stream& stream, std::int64_t count);

  std::vector<std::vector<double>> widened_;
  std::vector<std::int64_t> shape_;
  std::vector<bool> lists_problems_;
  std::atomic<std::int64_t> first_failure_ = INT64_MAX;  // one number, so that it is atomic
};

}  // namespace diffmpc
