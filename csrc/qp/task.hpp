// Coroutines, so that the algorithms read as plain code for one problem.
//
// A problem runs until it needs a Riccati solve, and is suspended there. When every lane's problem
// waits, the back end serves them all at once. `co_await` marks the calls that may get that far.
#pragma once

#include <coroutine>
#include <cstddef>
#include <new>
#include <utility>

namespace diffmpc {

// One lane's coroutine frames. Tasks nest like calls, so a stack serves and nothing is allocated.
class FrameStack {
 public:
  FrameStack() = default;
  FrameStack(const FrameStack&) = delete;

  // Tasks created on this thread from now on live here.
  void select() { selected_ = this; }

  static void* push(std::size_t bytes) {
    FrameStack& stack = *selected_;
    const std::size_t size = (bytes + 2 * kHeader - 1) / kHeader * kHeader;
    if (stack.top_ + size > sizeof stack.memory_) throw std::bad_alloc();
    std::byte* const start = stack.memory_ + stack.top_;
    stack.top_ += size;
    new (start) FrameStack*(&stack);
    return start + kHeader;
  }

  static void pop(void* frame) {
    std::byte* const start = static_cast<std::byte*>(frame) - kHeader;
    FrameStack& stack = **std::launder(reinterpret_cast<FrameStack**>(start));
    stack.top_ = start - stack.memory_;
  }

 private:
  static constexpr std::size_t kHeader = 64;    // also the alignment, which vectors may need
  static constexpr std::size_t kBytes = 16384;  // for the deepest chain of tasks
  static inline thread_local FrameStack* selected_ = nullptr;

  alignas(kHeader) std::byte memory_[kBytes];
  std::size_t top_ = 0;
};

// A coroutine that starts when it is awaited, and returns a T.
template <class T>
class [[nodiscard]] Task {
 public:
  struct promise_type {
    struct ReturnToCaller : std::suspend_always {
      std::coroutine_handle<> await_suspend(std::coroutine_handle<promise_type> self) noexcept {
        return self.promise().caller;
      }
    };

    static void* operator new(std::size_t bytes) { return FrameStack::push(bytes); }
    static void operator delete(void* frame) { FrameStack::pop(frame); }

    Task get_return_object() {
      return Task(std::coroutine_handle<promise_type>::from_promise(*this));
    }
    std::suspend_always initial_suspend() noexcept { return {}; }
    ReturnToCaller final_suspend() noexcept { return {}; }
    void return_value(T result) { value = result; }
    void unhandled_exception() { throw; }

    T value{};
    std::coroutine_handle<> caller = std::noop_coroutine();
  };

  Task(Task&& other) noexcept : handle_(std::exchange(other.handle_, nullptr)) {}
  ~Task() {
    if (handle_) handle_.destroy();
  }

  bool await_ready() const { return false; }
  std::coroutine_handle<> await_suspend(std::coroutine_handle<> caller) {
    handle_.promise().caller = caller;
    return handle_;
  }
  T await_resume() const { return handle_.promise().value; }

  // For the outermost task, which nothing awaits.
  std::coroutine_handle<> handle() const { return handle_; }

 private:
  explicit Task(std::coroutine_handle<promise_type> handle) : handle_(handle) {}

  std::coroutine_handle<promise_type> handle_;
};

}  // namespace diffmpc
