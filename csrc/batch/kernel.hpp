// A problem with its options, ready to run batches in one mode. Any thread may call run().
#pragma once

#include <memory>
#include <string>

#include "batch/batch.hpp"
#include "model/sweeps.hpp"
#include "nlp/options.hpp"

namespace diffmpc {

struct KernelSettings {
  Options options;
  bool hpipm = false;
  int threads = 1;
  std::size_t memory_limit = 0;  // of all threads' scratch together, in bytes
  // If not empty, a failed solve throws SolveFailed with the entry for its status.
  std::vector<std::string> failure_messages;
};

struct SolveFailed : std::runtime_error {
  using std::runtime_error::runtime_error;
};

class Kernel {
 public:
  // `defaults` has the shared parameters and then the per-stage table.
  Kernel(std::shared_ptr<const Problem> problem, Mode mode, const SweepTapes& tapes,
         std::vector<Port> ports, std::vector<double> defaults, KernelSettings settings);
  Kernel(const Kernel&) = delete;
  ~Kernel();

  void run(const Call& call) const;

  // The scratch memory of one thread on a large batch. Throws if even one lane is over the limit.
  std::size_t scratch_bytes() const;

  bool is_second_order() const { return !programs[kSecond].empty(); }

  const std::shared_ptr<const Problem> problem;
  const Mode mode;
  const SweepPrograms programs;
  const std::set<int> seeded_arrays, directed_arrays;  // those whose tangents the programs read
  const std::vector<Port> ports;
  const std::vector<double> defaults;
  const KernelSettings settings;

  // Counted over all calls.
  mutable std::atomic<std::uint64_t> calls = 0, factorisations = 0, factorised_stages = 0;
};

}  // namespace diffmpc
