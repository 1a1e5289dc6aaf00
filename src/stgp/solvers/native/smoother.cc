// The gradient of network.cc's Kalman filter, by a smoother (Koopman and Shephard 1992).
//
// Going back in time, a matrix N and columns r sum up what later readings say of the state. With a
// the cotangent on half the log determinant and W that on the Gram matrix, the cotangent on the
// state's predicted covariance is a N / 2 - r W r'. As in state_space.py, H picks a time's
// readings, F is their covariance given earlier ones, and K = inv(F) H P is the gain.
#include "square.h"

namespace stgp {
namespace {

// A matrix whose sizes are padded for `subtract_product`.
class Padded : public Square {
 public:
  Padded(int64_t rows, int64_t columns)
      : Square(round_up(rows, kPanel), columns + kWidest), rows(rows), columns(columns) {}

  View from(int64_t column = 0) const { return {(*this)[0] + column, width}; }

  void copy(const double* values) const {
    for (int64_t i = 0; i < rows; i++) std::copy_n(values + i * columns, columns, (*this)[i]);
  }

  void transpose(View other, double scale) const {
    for (int64_t first = 0; first < columns; first += kWidest)
      for (int64_t i = 0; i < rows; i++)
        for (int64_t j = first; j < std::min(columns, first + kWidest); j++)
          (*this)[i][j] = scale * other.data[j * other.width + i];
  }

  // Becomes minus x'y, where those have `depth` rows.
  void negated_product(Call& call, View x, View y, int64_t depth) const {
    constexpr int64_t kHeight = 8 * kPanel;
    call.share((rows + kHeight - 1) / kHeight, rows * columns * depth, [&](int64_t task) {
      const int64_t first = task * kHeight;
      const int64_t height = std::min(kHeight, round_up(rows, kPanel) - first);
      double* totals = (*this)[first];
      std::fill_n(totals, height * width, 0.0);
      loops().subtract_product({x.data + first, x.width}, y, depth, height, columns, totals, width);
    });
  }

  const int64_t rows, columns;
};

// Its members are taken from the call in this order. smoother.py names them.
struct Smoother {
  Call& call;
  const Array<const double> by_gram = call.argument({kAny, kAny});
  const double by_root = *call.argument({}).data;
  const Array<const double> kept = call.argument({kAny, kAny});
  const int64_t count = by_gram.shape[0], times = kept.shape[0], size = kept.shape[1];
  const double* const prior = call.argument({size, size}).data;
  const Array<const int32_t> entries = call.argument<int32_t>({times, kAny, kAny});
  const int64_t slots = entries.shape[1], fields = entries.shape[2], both = size + count;
  const double* const weights = call.argument({times, slots, fields}).data;
  const double* const solved = call.argument({times, slots, both + slots}).data;
  const double* const filtered = call.argument({times, size, both}).data;
  double* const by_prior = call.zeros({size, size}).data;
  double* const by_kept = call.zeros({times, size}).data;
  double* const by_weights = call.result({times, slots, fields}).data;
  double* const by_noise = call.result({times, slots}).data;
  double* const by_values = call.zeros({times, slots, count}).data;

  const Padded pull{count, count}, later{size, both}, state{size, both};   // W, [N, r], [P, -mean]
  const Padded whitened{slots, both + slots}, gains{slots, both + slots};  // -[K, inv(F) [e, I]]
  const Padded moved{slots, both};                                         // -K [N, r]
  const Padded gains_across{size, slots}, moved_across{size, slots}, precision{slots, slots};
  const Padded shift{size, count}, scores{count, size}, pulled{count, size}, squares{size, size};

  // Goes from a time's prediction to the state before it. The first time has no such state.
  void undo_decay(int64_t time) const {
    scores.transpose(later.from(size), 1);
    pulled.negated_product(call, pull.from(), scores.from(), count);
    squares.negated_product(call, pulled.from(), scores.from(), count);
    const double* decay = kept.data + time * size;
    for (int64_t i = 0; i < size; i++) {
      const double own = time ? decay[i] : 0, *square = squares[i], *covariance = state[i];
      double *row = later[i], total = 0;
      for (int64_t j = 0; j < size; j++) {
        const double cotangent = by_root / 2 * row[j] - square[j], product = own * decay[j];
        total += cotangent * (covariance[j] - prior[i * size + j]) * decay[j];
        by_prior[i * size + j] += cotangent * (1 - product);
        row[j] *= product;
      }
      for (int64_t c = 0; c < count; c++)
        total -= pulled[c][i] * covariance[size + c], row[size + c] *= own;
      if (time) by_kept[time * size + i] = 2 * total;
    }
  }

  void undo_readings(int64_t time) const {
    whitened.copy(solved + time * slots * (both + slots));
    gains.negated_product(call, whitened.from(both), whitened.from(), slots);
    gains_across.transpose(gains.from(), -1);
    moved.negated_product(call, gains_across.from(), later.from(), size);
    moved_across.transpose(moved.from(), -1);
    precision.negated_product(call, moved_across.from(), gains_across.from(), size);
    shift.negated_product(call, state.from(), later.from(size), size);
    const int32_t* at = entries.data + time * slots * fields;
    const double* weight = weights + time * slots * fields;
    for (int64_t s = 0; s < slots; s++) {
      // These become the slot's part of the readings' inverse covariance, and of its solves.
      double *inverse = precision[s], *solves = moved[s] + size;
      for (int64_t k = 0; k < slots; k++) inverse[k] = -inverse[k] - gains[s][both + k];
      for (int64_t c = 0; c < count; c++) solves[c] -= gains[s][size + c];
      note_slot(time * slots + s, s, at);
      for (int64_t other = 0, k = 0; other < slots; other++)
        for (int64_t f = 0; f < fields; f++, k++) moved[s][at[k]] += inverse[other] * weight[k];
    }
    // N becomes H' inv(F) H + (I - K'H)' N (I - K'H), and r gains H' times the solves.
    for (int64_t first = 0; first < size; first += kPanel) {
      const int64_t stop = std::min(size, first + kPanel);
      for (int64_t s = 0, k = 0; s < slots; s++)
        for (int64_t f = 0; f < fields; f++, k++)
          for (int64_t i = first, j = at[k]; i < stop; i++)
            later[i][j] -= weight[k] * moved_across[i][s];
    }
    for (int64_t k = 0; k < slots * fields; k++)
      loops().add_multiple(weight[k], moved[k / fields], both, later[at[k]]);
  }

  void note_slot(int64_t number, int64_t s, const int32_t* at) const {
    const double* solves = moved[s] + size;
    double* twice = by_values + number * count;
    for (int64_t c = 0; c < count; c++) loops().add_multiple(2 * solves[c], pull[c], count, twice);
    by_noise[number] = (by_root * precision[s][s] - dot(twice, solves, count)) / 2;
    for (int64_t f = 0; f < fields; f++) {
      const int32_t j = at[s * fields + f];
      const double by_mean = dot(twice, state[j] + size, count) + dot(twice, shift[j], count);
      by_weights[number * fields + f] =
          by_root * (dot(moved[s], state[j], size) - gains[s][j]) + by_mean;
    }
  }
};

}  // namespace

STGP_HANDLER(filter_gradient) {
  const Smoother smoother{call};
  require(smoother.by_gram.shape[1] == smoother.count, "the cotangent is not square");
  require_in_range(smoother.entries.data, smoother.entries.size, smoother.size);
  smoother.pull.copy(smoother.by_gram.data);
  for (int64_t time = smoother.times - 1; time >= 0; time--) {
    smoother.state.copy(smoother.filtered + time * smoother.size * smoother.both);
    if (time + 1 < smoother.times) smoother.undo_decay(time + 1);
    smoother.undo_readings(time);
  }
  if (smoother.times) smoother.undo_decay(0);
}

}  // namespace stgp
