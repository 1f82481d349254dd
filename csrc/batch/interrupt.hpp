// Lets Ctrl-C end a batch. Python handles signals only between its own instructions, so batches
// keep ending at once until it has had its turn and raised KeyboardInterrupt.
#pragma once

namespace diffmpc {

struct Interrupted {};

// Puts a handler in front of the present one for SIGINT, unless it is there already. It stays
// until the program installs another. `call_soon` is Py_AddPendingCall.
void watch_for_interrupts(int (*call_soon)(int (*)(void*), void*));

class Interruption {
 public:
  Interruption();
  // Throws Interrupted if SIGINT has arrived since construction, or Python has yet to see one.
  void check() const;

 private:
  unsigned seen_;
};

}  // namespace diffmpc
