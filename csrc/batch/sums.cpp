#include "batch/sums.hpp"

namespace diffmpc {
namespace {

// A slice costs a pass over each array, so there are few, but enough for the threads.
constexpr std::int64_t kMostSlices = 64, kFewestSlices = 8, kFullPack = 8;

std::int64_t divide_up(std::int64_t a, std::int64_t b) { return (a + b - 1) / b; }

}  // namespace

double* PartialSums::of(const Batch::Stream& stream, char* part) {
  const auto [entry, is_new] = sums_.try_emplace(part, Sum{stream.type, {}});
  std::vector<double>& values = entry->second.values;
  if (is_new) {
    const auto fitting = std::ranges::find(spare_, stream.size, std::ranges::ssize);
    if (fitting != spare_.end()) {
      values = std::move(*fitting);
      spare_.erase(fitting);
    }
    values.assign(stream.size, 0);
  }
  return values.data();
}

void PartialSums::add_to_results() {
  for (auto& [part, sum] : sums_) {
    with_type(sum.type, part, [&values = sum.values](auto* results) {
      for (const double value : values) *results++ += value;
    });
    spare_.push_back(std::move(sum.values));
  }
  sums_.clear();
}

Slices::Slices(std::int64_t problems)
    : length(std::max(divide_up(problems, kMostSlices),
                      std::min(divide_up(problems, kFewestSlices), kFullPack))),
      count(divide_up(problems, length)),
      problems_(problems) {}

void Slices::work(const std::function<void(Allotment&)>& sum) {
  PartialSums sums;
  std::unique_lock lock(mutex_);
  while (taken_ < count) {
    const std::int64_t slice = taken_++;
    lock.unlock();
    std::exception_ptr error;
    try {
      Allotment allotment{slice * length, std::min((slice + 1) * length, problems_), length, &sums};
      sum(allotment);
    } catch (...) {
      error = std::current_exception();  // the later slices still need their turn
    }
    lock.lock();
    turn_.wait(lock, [&] { return added_ == slice; });
    if (!error) sums.add_to_results();
    ++added_;
    turn_.notify_all();
    if (error) std::rethrow_exception(error);
  }
}

}  // namespace diffmpc
