// Each lane runs its own problem until that needs the back end. A lane that finishes takes the next
// problem at once, so a slow problem holds up nothing but its own lane.
#include "batch/worker.hpp"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include "batch/lane.hpp"

namespace diffmpc {
namespace {

// XLA's threads flush subnormal numbers to zero and ours do not. Results must not depend on that.
class FlushSubnormals {
 public:
#if defined(__x86_64__)
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }
#elif defined(__aarch64__)
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | 1 << 24));
  }
  ~FlushSubnormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }
#endif

 private:
  [[maybe_unused]] std::uint64_t saved_;
};

class LaneWorker final : public Worker {
 public:
  LaneWorker(const Kernel& kernel, bool packed, int lanes)
      : Worker(kernel, packed), arena_(kernel.settings.memory_limit / kernel.settings.threads) {
    const Problem& problem = *kernel.problem;
    backend_ = kernel.settings.hpipm   ? make_hpipm_backend(problem, arena_)
               : suits_panels(problem) ? make_panel_backend(problem, arena_)
                                       : make_lane_backend(problem, lanes, arena_);
    double* const registers = Evaluator::take_registers(problem, kernel.programs, arena_);
    for (int lane = 0; lane < backend_->lanes(); ++lane) {
      lanes_.push_back(kernel.mode == Mode::kSolve
                           ? make_solve_lane(kernel, *backend_, registers, arena_)
                           : make_derivative_lane(kernel, registers, arena_));
    }
  }

  std::size_t bytes() const override { return arena_.bytes(); }

  void run(Batch& batch, Allotment& allotment) override {
    [[maybe_unused]] const FlushSubnormals flush;
    const int count = int(std::min<std::int64_t>(lanes_.size(), allotment.at_once));
    for (int index = 0; index < count; ++index) lanes_[index]->begin_batch(allotment.sums);
    std::array<NewtonSystem*, kLanes> served{};
    while (true) {
      int waiting = 0, solving_again = 0;
      for (int index = 0; index < count; ++index) {
        Lane& lane = *lanes_[index];
        if (served[index]) lane.resume();
        for (std::int64_t next; !lane.busy() && (next = allotment.next++) < allotment.end;) {
          lane.start(batch, next);
        }
        waiting += lane.busy();
        solving_again += lane.busy() && !lane.system().wants_factors();
      }
      if (waiting == 0) break;

      // Factorising serves every lane. Solving again serves only some, at half the cost.
      const bool factorise = 2 * solving_again < waiting;
      for (int index = 0; index < count; ++index) {
        NewtonSystem& system = lanes_[index]->system();
        const bool ready = lanes_[index]->busy() && (factorise || !system.wants_factors());
        served[index] = ready ? &system : nullptr;
      }
      backend_->solve({served.data(), lanes_.size()}, factorise);
    }
    for (const auto& lane : lanes_) {
      kernel.factorisations += std::exchange(lane->system().factorisations, 0);
      kernel.factorised_stages += std::exchange(lane->system().factorised_stages, 0);
    }
  }

 private:
  Arena arena_;
  std::unique_ptr<Backend> backend_;
  std::vector<std::unique_ptr<Lane>> lanes_;
};

}  // namespace

std::unique_ptr<Worker> make_worker(const Kernel& kernel, bool packed) {
  if (packed) {
    try {
      return std::make_unique<LaneWorker>(kernel, packed, kLanes);
    } catch (const TooLarge&) {
      // One lane may still fit.
    }
  }
  return std::make_unique<LaneWorker>(kernel, packed, 1);
}

const char* instruction_set() { return kLanes == 8 ? "avx512" : kLanes == 4 ? "avx2" : "baseline"; }

}  // namespace diffmpc
