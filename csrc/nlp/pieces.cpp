#include "nlp/pieces.hpp"

#include "nlp/nlp.hpp"

namespace diffmpc {
namespace {

// A kink this far away is a limit that has been switched off.
constexpr double kOutOfReach = 1e19;
constexpr double kLeastBand = 1e-200;  // a threshold must have a sign, which says the side

}  // namespace

Pieces::Pieces(const Problem& problem, Arena& arena)
    : is_kink(kink_table(problem, arena)),
      confinement(kink_table(problem, arena)),
      problem_(problem) {
  for (const Segment& segment : problem.segments) {
    for (int row = segment.first_kink(); row < segment.first_pin(); ++row) {
      std::fill_n(is_kink.row(row) + segment.first, segment.count, 1.0);
    }
  }
}

void Pieces::start(const Iterate& iterate) const {
  for (int i = 0; i < is_kink.blocks; ++i) prefer(iterate, i, splat(1), Vec{});
}

void Pieces::prefer(const Iterate& iterate, int i, Vec side, Vec band) const {
  const Vec stray = confinement[i];
  side = stray > 0 ? splat(1) : stray < 0 ? splat(-1) : side;
  iterate.thresholds[i] = only(is_kink[i] > 0, -side * max(max(band, abs(stray)), kLeastBand));
}

bool Pieces::settle(const Iterate& iterate, const Table* opposite) const {
  Mask changed{};
  for (int i = 0; i < is_kink.blocks; ++i) {
    const Mask kink = is_kink[i] > 0, free = kink & (confinement[i] == 0);
    const Vec value = iterate.rows[i], threshold = iterate.thresholds[i];
    const Mask in_reach = abs(value) < kOutOfReach;
    const Mask above = value > threshold;
    const Mask priced = free & in_reach & (abs(iterate.prices[i]) < kInfinity);
    iterate.prices[i] = priced ? iterate.prices[i] : only(kink, splat(kNoPrice));
    iterate.rows[i] = only(in_reach | ~kink, value);

    const Mask flipped = free & in_reach & (above == (threshold > 0));
    const Vec mu = opposite ? (*opposite)[i] : Vec{};
    changed |= flipped & ((iterate.y[i] != 0) | (mu != 0));
    iterate.thresholds[i] = flipped ? -threshold : threshold;
    iterate.mu[0][i] = flipped ? only(above, mu) : iterate.mu[0][i];
    iterate.mu[1][i] = flipped ? only(~above, mu) : iterate.mu[1][i];
  }
  return any(changed);
}

void Pieces::measure(const Iterate& iterate) const {
  for (int i = 0; i < is_kink.blocks; ++i) {
    const Mask has_row = (is_kink[i] > 0) & (iterate.prices[i] > kNoPrice);
    const Vec threshold = iterate.thresholds[i];
    iterate.gap[0][i] = (has_row & (threshold < 0)) ? iterate.rows[i] : iterate.gap[0][i];
    iterate.gap[1][i] = (has_row & (threshold > 0)) ? -iterate.rows[i] : iterate.gap[1][i];
  }
}

void Pieces::drop_infinite_slopes(Table row_jacobian) const {
  for (const Segment& segment : problem_.segments) {
    for (int entry = 0; segment.kinks > 0 && entry < int(segment.row_jacobian.size()); ++entry) {
      if (segment.row_jacobian[entry].row < segment.first_kink()) continue;
      double* const slopes = row_jacobian.row(entry) + segment.first;
      assign_stages(slopes, segment.count, [=](int k) {
        return only(abs(load(slopes + k)) < kInfinity, load(slopes + k));
      });
    }
  }
}

}  // namespace diffmpc
