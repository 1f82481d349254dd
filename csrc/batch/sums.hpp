// Adds up the gradients in whole arrays as they are made, so that no problem needs a copy.
//
// The batch is cut into *slices*, by its size alone. One thread sums each slice, and the slices are
// added to the results in their order. So the rounding does not depend on the number of threads.
#pragma once

#include <condition_variable>
#include <functional>
#include <map>
#include <mutex>

#include "batch/batch.hpp"

namespace diffmpc {

// One thread's, for the slice that it is on.
class PartialSums {
 public:
  // Where to add to that part of a result.
  double* of(const Batch::Stream& stream, char* part);
  // Leaves them empty.
  void add_to_results();

 private:
  struct Sum {
    Type type;
    std::vector<double> values;
  };
  std::map<char*, Sum> sums_;
  std::vector<std::vector<double>> spare_;
};

class Slices {
 public:
  explicit Slices(std::int64_t problems);

  // Any number of threads may call it. `sum` gets each slice's problems.
  void work(const std::function<void(Allotment&)>& sum);

  const std::int64_t length, count;

 private:
  const std::int64_t problems_;
  std::mutex mutex_;
  std::condition_variable turn_;
  std::int64_t taken_ = 0, added_ = 0;
};

}  // namespace diffmpc
