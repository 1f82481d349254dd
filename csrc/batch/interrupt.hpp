// Lets Ctrl-C end a batch. Python handles signals only between its own instructions.
#pragma once

#include <stdexcept>

namespace diffmpc {

struct Interrupted : std::runtime_error {
  Interrupted() : std::runtime_error("The solve was interrupted.") {}
};

// Puts a handler in front of the present one for SIGINT, unless it is there already. It stays
// until the program installs another.
void watch_for_interrupts();

class Interruption {
 public:
  Interruption();
  // Throws Interrupted if SIGINT has arrived since construction.
  void check() const;

 private:
  unsigned seen_;
};

}  // namespace diffmpc
