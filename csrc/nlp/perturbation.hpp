// Small pseudorandom moves of the variables. They are the same in every solve, so results repeat.
#pragma once

#include "nlp/nlp.hpp"

namespace diffmpc {

// Numbers between 0.5 and 1.5, by Knuth's linear congruential generator.
class Pseudorandom {
 public:
  double size() { return 0.5 + double(next() >> 11) * 0x1p-53; }
  double with_sign() { return next() >> 63 ? size() : -size(); }

 private:
  std::uint64_t next() { return state_ = state_ * 6364136223846793005 + 1442695040888963407; }

  std::uint64_t state_ = 0;
};

struct Perturbation {
  enum class Signs { kAlike, kMixed };
  enum class Reach { kControls, kVariables, kFirstStateToo };

  // All up, all down, mixed, and the opposite of that. Then they repeat.
  static constexpr int kPatterns = 4;
  static Perturbation of_pattern(int pattern, double length, Reach reach) {
    pattern %= kPatterns;
    return {pattern % 2 ? -length : length, pattern < 2 ? Signs::kAlike : Signs::kMixed, reach};
  }

  // Moves each variable by about `length` times its entry of `sizes`, but not across a bound.
  void apply(const Nlp& nlp, const double* sizes, Table z) const;

  double length;
  Signs signs;
  Reach reach;
};

// Moves each variable of a cold start that has a bound of its own strictly inside it. Returns
// whether any moved.
bool move_within_bounds(const Nlp& nlp, Table z);

// Moves each zero that its variable's bounds exclude well inside them. Returns whether any moved.
bool replace_excluded_zeros(const Nlp& nlp, Table z);

// The variables' units at a linearised iterate.
void measure_sizes(const Nlp& nlp, const Iterate& iterate, double* sizes);
// Stand-ins for them at a start where the model has no derivative.
void guess_sizes(const Nlp& nlp, Table z, double* sizes);

// Moves the first state by a rounding error, up or down as `direction` says.
void perturb_first_state(const Nlp& nlp, double direction, Table z);

}  // namespace diffmpc
