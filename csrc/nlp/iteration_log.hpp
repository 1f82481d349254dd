#pragma once

#include <cstring>
#include <span>

#include "nlp/fault.hpp"

namespace diffmpc {

// Iteration in solving/log.py explains the fields.
struct LogLine {
  double number, cost, residual, infeasibility, step, damping, exact, penalty, factorisations;
  double source, row, stage, is_jump;  // of a Fault, whose line has a negative number
};

// Writes lines into a caller's buffer, while there is room.
class IterationLog {
 public:
  // Lines that stay unused are NaN.
  void open(std::span<char> buffer) {
    room_ = buffer;
    if (!buffer.empty()) std::memset(buffer.data(), 0xFF, buffer.size());
  }

  bool is_open() const { return !room_.empty(); }

  void write(Fault fault) {
    write(LogLine{.number = -1,
                  .source = double(fault.source),
                  .row = double(fault.row),
                  .stage = double(fault.stage),
                  .is_jump = double(fault.is_jump)});
  }

  void write(const LogLine& line) {
    if (room_.size() < sizeof line) return;
    std::memcpy(room_.data(), &line, sizeof line);
    room_ = room_.subspan(sizeof line);
  }

 private:
  std::span<char> room_;
};

}  // namespace diffmpc
