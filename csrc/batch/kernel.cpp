#include "batch/kernel.hpp"

#include <list>
#include <mutex>

#include "batch/sums.hpp"
#include "batch/thread_pool.hpp"
#include "batch/worker.hpp"

namespace diffmpc {
namespace {

// Workers between calls. Setting one up costs more than a small solve, but JAX's caches keep
// kernels alive long after their last use, so only the most recent few are kept.
class IdleWorkers {
 public:
  static IdleWorkers& instance() {
    static auto* const workers = new IdleWorkers;  // kernels may outlive static destructors
    return *workers;
  }

  std::unique_ptr<Worker> take(const Kernel& kernel, bool packed) {
    {
      const std::lock_guard lock(mutex_);
      for (auto entry = idle_.begin(); entry != idle_.end(); ++entry) {
        if (&(*entry)->kernel != &kernel || (*entry)->packed != packed) continue;
        std::unique_ptr<Worker> worker = std::move(*entry);
        idle_.erase(entry);
        return worker;
      }
    }
    return make_worker(kernel, packed);
  }

  void give_back(std::unique_ptr<Worker> worker) {
    const std::lock_guard lock(mutex_);
    capacity_ = std::max(capacity_, std::size_t(6 * worker->kernel.settings.threads));
    idle_.push_front(std::move(worker));
    if (idle_.size() > capacity_) idle_.pop_back();
  }

  void drop(const Kernel& kernel) {
    const std::lock_guard lock(mutex_);
    idle_.remove_if([&](const auto& worker) { return &worker->kernel == &kernel; });
  }

 private:
  std::mutex mutex_;
  std::list<std::unique_ptr<Worker>> idle_;
  std::size_t capacity_ = 12;
};

void check_sweeps(const Kernel& kernel, const Batch& batch) {
  auto has = [&](Sweep sweep) { return !kernel.programs[sweep].empty(); };
  require((has(kTangent) || has(kAdjoint) || !batch.seeds_parameters()) &&
              (has(kAlong) || !batch.directs_parameters()),
          "This kernel has no tapes for the parameters' derivatives.");
  require(has(kSecond) == (batch.directions.size() + batch.array_directions.size() > 0),
          "A second derivative needs both its tapes and a direction.");
  auto covers = [](const std::vector<Batch::Stream>& streams, const std::set<int>& arrays) {
    auto number = [](const Batch::Stream& stream) { return stream.port->places[0]; };
    return std::ranges::all_of(arrays,
                               [&](int k) { return std::ranges::count(streams, k, number) > 0; });
  };
  require(covers(batch.array_seeds, kernel.seeded_arrays) &&
              covers(batch.array_directions, kernel.directed_arrays),
          "A call lacks an array's tangent.");
}

void throw_if_failed(const Batch& batch, const std::vector<std::string>& messages) {
  if (batch.failures == 0 || messages.empty()) return;
  const auto [first, status] = batch.first_failure();
  const std::string which =
      batch.problems == 1
          ? "The solve failed"
          : std::to_string(batch.failures) + " of " + std::to_string(batch.problems) +
                " solves failed, the first at index " + std::to_string(first) + ",";
  throw SolveFailed(which + " with " + messages[int(status)]);
}

}  // namespace

Kernel::Kernel(std::shared_ptr<const Problem> problem_, Mode mode, const SweepTapes& tapes,
               std::vector<Port> ports_, std::vector<double> defaults_, KernelSettings settings_)
    : problem(std::move(problem_)),
      mode(mode),
      programs(compile_sweeps(*problem, tapes, mode == Mode::kForward)),
      seeded_arrays(arrays_read(tapes, kArraySeeds)),
      directed_arrays(arrays_read(tapes, kArrayDirections)),
      ports(std::move(ports_)),
      defaults(std::move(defaults_)),
      settings(std::move(settings_)) {
  require(mode != Mode::kSolve || std::ranges::all_of(tapes, std::ranges::empty),
          "A solve has no tapes of derivatives.");
  for (const Port& port : ports) {
    require(port.field >= Field::kArray && port.field < Field::kCount, "A port has no such field.");
    require(port.field != Field::kArray || (port.places.size() == 1 && port.places[0] >= 0),
            "A port must name one array.");
    for (const std::int32_t place : port.places) {
      require(place >= -1 && place < field_size(*problem, port.field),
              "A port has a place outside its table.");
    }
    for (const auto [entry, place] : port.copies) {
      require(entry >= 0 && entry < std::ssize(port.places) && place >= 0 &&
                  place < field_size(*problem, port.field),
              "A port has a copy out of range.");
    }
  }
  require(std::int64_t(defaults.size()) ==
              field_size(*problem, Field::kShared) + field_size(*problem, Field::kStage),
          "The default parameters have the wrong size.");
  require(settings.threads > 0 && settings.options.tolerance > 0 &&
              settings.options.max_iterations >= 0 && settings.options.max_iterations < 1 << 29,
          "An option is out of range.");
  require(settings.failure_messages.empty() ||
              settings.failure_messages.size() == std::size_t(Status::kCount),
          "Each status needs a message.");
}

Kernel::~Kernel() { IdleWorkers::instance().drop(*this); }

std::size_t Kernel::scratch_bytes() const { return make_worker(*this, true)->bytes(); }

void Kernel::run(const Call& call) const {
  Batch batch(*problem, ports, mode, call);
  check_sweeps(*this, batch);
  ++calls;
  if (batch.problems == 0 || batch.rhs_count == 0) return;

  auto work_on = [&](Allotment& allotment) {
    std::unique_ptr<Worker> worker = IdleWorkers::instance().take(*this, allotment.at_once > 2);
    worker->run(batch, allotment);
    IdleWorkers::instance().give_back(std::move(worker));
  };
  if (batch.array_results.empty()) {
    const int threads = int(std::min<std::int64_t>(settings.threads, batch.problems));
    Allotment all{0, batch.problems, (batch.problems + threads - 1) / threads};
    run_on_threads(threads, [&] { work_on(all); });
  } else {
    Slices slices(batch.problems);
    const int threads = int(std::min<std::int64_t>(settings.threads, slices.count));
    run_on_threads(threads, [&] { slices.work(work_on); });
  }
  throw_if_failed(batch, settings.failure_messages);
}

}  // namespace diffmpc
