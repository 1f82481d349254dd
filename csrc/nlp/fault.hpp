// Says where a NaN or an infinity first appears, or where the model is not smooth, for the log.
#pragma once

namespace diffmpc {

class Nlp;
struct Iterate;

struct Fault {
  enum class Source {
    kUnknown,
    kX0,
    kSmoothing,
    kArray,
    kShared,
    kStage,
    kLimit,
    kCost,
    kDynamics,
    kRow,
    kCostSlope,
    kDynamicsSlope,
    kRowSlope,
    kCurvature,
  };

  Source source = Source::kUnknown;
  int row = 0, stage = 0;
  bool is_jump = false;  // in the values or the slopes, which are finite
};

Fault find_input_fault(const Nlp& nlp);
// `iterate` is evaluated and linearised anew.
Fault find_model_fault(Nlp& nlp, Iterate& iterate);

}  // namespace diffmpc
