// Takes one problem at a time from its arrays, through the solver, and back to its arrays.
#pragma once

#include "batch/kernel.hpp"
#include "nlp/nlp.hpp"
#include "qp/backend.hpp"
#include "qp/task.hpp"

namespace diffmpc {

class Lane {
 public:
  Lane(const Kernel& kernel, double* registers, Arena& arena);
  virtual ~Lane() = default;

  void begin_batch(PartialSums* sums);
  // Both run until the problem is done or waits for its Newton system to be solved.
  void start(Batch& batch, std::int64_t problem);
  void resume();

  bool busy() const { return task_.has_value(); }
  NewtonSystem& system() { return nlp_.system; }

 protected:
  using Stream = Batch::Stream;

  virtual Task<bool> process(Batch& batch, std::int64_t problem) = 0;

  const Kernel& kernel_;
  Nlp nlp_;
  PartialSums* sums_ = nullptr;
  bool new_batch_ = false;  // set by begin_batch()

 private:
  void read_inputs(const Batch& batch, std::int64_t problem);
  void run(std::coroutine_handle<> handle);

  std::vector<const char*> sources_;  // for each port, the part that the inputs hold
  bool has_new_shared_ = true;
  FrameStack frames_;
  std::optional<Task<bool>> task_;
};

std::unique_ptr<Lane> make_solve_lane(const Kernel& kernel, Backend& backend, double* registers,
                                      Arena& arena);
std::unique_ptr<Lane> make_derivative_lane(const Kernel& kernel, double* registers, Arena& arena);

}  // namespace diffmpc
