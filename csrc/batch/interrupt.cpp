#include "batch/interrupt.hpp"

#include <signal.h>

#include <atomic>

namespace diffmpc {
namespace {

std::atomic<unsigned> interrupts = 0;
std::atomic<void (*)(int)> next_handler = nullptr;
std::atomic<int (*)(int (*)(void*), void*)> schedule = nullptr;
std::atomic<bool> unhandled = false;

void count_interrupt(int signal) {
  ++interrupts;
  next_handler.load()(signal);
}

}  // namespace

void watch_for_interrupts(int (*call_soon)(int (*)(void*), void*)) {
  schedule = call_soon;
  unhandled = false;  // Python is running, so it has handled its signals
  struct sigaction action{};
  if (sigaction(SIGINT, nullptr, &action) != 0 || (action.sa_flags & SA_SIGINFO)) return;
  const auto present = action.sa_handler;
  if (present == count_interrupt || present == SIG_DFL || present == SIG_IGN) return;
  // Only ever ahead of the first one seen, Python's: another might itself call ours.
  if (next_handler != nullptr && next_handler != present) return;
  next_handler = present;
  action.sa_handler = count_interrupt;
  sigaction(SIGINT, &action, nullptr);
}

Interruption::Interruption() : seen_(interrupts) {}

void Interruption::check() const {
  if (unhandled) throw Interrupted();
  if (interrupts == seen_) return;
  auto handled = [](void*) { return unhandled = false, 0; };
  if (!unhandled.exchange(true) && schedule.load()(handled, nullptr) != 0) unhandled = false;
  throw Interrupted();
}

}  // namespace diffmpc
