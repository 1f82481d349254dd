#include "batch/thread_pool.hpp"

#include <pthread.h>

#include <condition_variable>
#include <list>
#include <mutex>
#include <thread>

namespace diffmpc {
namespace {

class Pool {
 public:
  void run(int helpers, const std::function<void()>& work) {
    Job job{work, helpers};
    std::unique_lock lock(mutex_);
    grow(helpers);
    jobs_.push_back(&job);
    for (int k = 0; k < helpers; ++k) posted_.notify_one();
    take_part(job, lock);
    jobs_.remove(&job);
    finished_.wait(lock, [&] { return job.running == 0; });
    if (job.error) std::rethrow_exception(job.error);
  }

 private:
  struct Job {
    const std::function<void()>& work;
    int vacancies;
    int running = 0;
    std::exception_ptr error = nullptr;
  };

  void grow(int size) {
    try {
      for (; size_ < size; ++size_) std::thread([this] { serve(); }).detach();
    } catch (const std::system_error&) {
      // The job gets done with the threads that there are.
    }
  }

  static void take_part(Job& job, std::unique_lock<std::mutex>& lock) {
    ++job.running;
    lock.unlock();
    std::exception_ptr error;
    try {
      job.work();
    } catch (...) {
      error = std::current_exception();
    }
    lock.lock();
    if (!job.error) job.error = error;
    --job.running;
  }

  void serve() {
    std::unique_lock lock(mutex_);
    while (true) {
      posted_.wait(lock, [&] { return !jobs_.empty(); });
      Job& job = *jobs_.front();
      if (--job.vacancies == 0) jobs_.pop_front();
      take_part(job, lock);
      finished_.notify_all();
    }
  }

  std::mutex mutex_;
  std::condition_variable posted_, finished_;
  std::list<Job*> jobs_;
  int size_ = 0;
};

// Never destroyed, as its threads outlive static destructors. A forked child has none of them.
Pool* pool = [] {
  pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
  return new Pool;
}();

}  // namespace

void run_on_threads(int threads, const std::function<void()>& work) {
  if (threads <= 1) return work();
  pool->run(threads - 1, work);
}

}  // namespace diffmpc
