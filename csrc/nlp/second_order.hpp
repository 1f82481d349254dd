// Second derivatives of a solution: how a first derivative changes along a direction of the inputs.
//
// With the KKT conditions r(w, p) = 0 and two first responses a and b, differentiating twice gives
//
//   (dr/dw) w'' = -r''[a, b],
//
// so w'' is one more response, with the same factors. A sweep gives the model's part of r'', which
// has third derivatives along a and b alone. Each smoothed side adds that of t mu = tau, and each
// smoothed slack that of s nu = tau:
//
//   t'' has 2 t_a t_b / t more,     nu'' has 2 nu s_a s_b / s^2 more.
//
// In reverse mode b is the response to the cotangent. The third response is then the change of the
// weights that b gives, and the sweep also gives the change of what they weigh.
#pragma once

#include "nlp/sensitivity.hpp"

namespace diffmpc {

class SecondOrder {
 public:
  SecondOrder(Nlp& nlp, Sensitivity& first, Arena& arena);

  // The changes of the first derivatives along `direction`. They use the same seeds, and give
  // whether the result is accurate.
  Task<bool> forward();
  Task<bool> reverse();

  // A response is kept until the caller says that its cause has changed.
  void direction_changed() { along_.is_accurate.reset(); }
  void seed_changed() { seeded_.is_accurate.reset(); }

  const Inputs direction;
  // In reverse mode the cotangent may change too. The third response takes that in.
  const Outputs seed_direction;

 private:
  // A first response.
  struct Move {
    Move(const Problem& problem, Arena& arena);

    Residuals weights;
    Table l1, l2;  // the changes that caused it, which a cotangent leaves at zero
    Sides slack;
    // The changes of the logarithms of each smoothed side's distance and slack.
    Sides log_distance, log_slack;
    std::optional<bool> is_accurate;
  };

  // A side of a block of rows, with smoothing.
  struct Smoothed {
    Mask applies, is_soft;
    CentralPair distance, slack;
  };

  Task<bool> find(Move& move, Sweep sweep, const Inputs& tangent);
  Task<bool> find_for_cotangent();
  void keep_response(Move& move) const;

  Smoothed smoothed(int s, int i) const;
  void add_curvature_of_sides() const;
  double curvature_of_penalties() const;
  bool uses_envelope() const;

  Nlp& nlp_;
  Response& response_;
  const Inputs& input_seed_;
  const Outputs& output_seed_;
  Move along_, seeded_;
  Table stage_gradient_;  // the second sweep's part
};

}  // namespace diffmpc
