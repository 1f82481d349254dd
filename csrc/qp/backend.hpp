// What the solver asks of a QP back end.
#pragma once

#include <memory>
#include <span>

#include "qp/interior_iterate.hpp"
#include "qp/newton_system.hpp"

namespace diffmpc {

class Backend {
 public:
  virtual ~Backend() = default;

  // How many problems it serves at once.
  virtual int lanes() const = 0;

  // Solves the system of each lane that is not null. Unless `factorise` is set, with the factors
  // that the lane already has.
  virtual void solve(std::span<NewtonSystem* const> systems, bool factorise) = 0;

  // A back end with an interior-point method of its own runs it from the barrier value `barrier`
  // and returns true if it converged. Ours then only finishes the solve.
  static constexpr double kReduction = 1e-8;  // of the residuals and the barrier value
  virtual bool run_interior_point(const Qp&, double /*barrier*/, InteriorIterate&) { return false; }
};

// The two round differently, so the choice depends on the problem's size and not on its batch.
inline bool suits_panels(const Problem& problem) {
  constexpr int kFewestVariables = 20;  // of a stage, from which a batch gains by them too
  return problem.dims.nz() >= kFewestVariables;
}
// `lanes` is 1 or kLanes.
std::unique_ptr<Backend> make_lane_backend(const Problem& problem, int lanes, Arena& arena);
std::unique_ptr<Backend> make_panel_backend(const Problem& problem, Arena& arena);
std::unique_ptr<Backend> make_hpipm_backend(const Problem& problem, Arena& arena);

}  // namespace diffmpc
