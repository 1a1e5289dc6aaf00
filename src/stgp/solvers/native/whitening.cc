// The handlers that multiply by the whitening matrix. products.py says what their arrays are.
#include <cmath>

#include "call.h"

namespace stgp {
namespace {

struct Whitening {
  explicit Whitening(Call& call)
      : weights(call.argument({kAny, kAny})),
        pattern(call.argument<int32_t>({kAny})),
        sets(call.argument<int32_t>({weights.shape[1], pattern.size})),
        columns(call.argument({kAny, kAny})),
        matrix{pattern.size, weights.shape[1], weights.data, pattern.data, sets.data},
        count(columns.shape[1]) {
    require_patterns(pattern, weights.shape[0]);
  }

  void check(int64_t first, int64_t last) const {
    for (int64_t slot = 0; slot < matrix.size; slot++)
      require_in_range(sets.data + slot * matrix.rows + first, last - first, columns.shape[0]);
  }

  const Array<const double> weights;
  const Array<const int32_t> pattern, sets;
  const Array<const double> columns;
  const Rows matrix;
  const int64_t count;
};

}  // namespace

STGP_HANDLER(log_determinant) {
  const auto weights = call.argument({kAny, kAny});
  const int64_t patterns = weights.shape[0], size = weights.shape[1];
  const double* repeats = call.argument({patterns}).data;
  require(size > 0, "the sets are empty");
  double total = 0;
  for (int64_t p = 0; p < patterns; p++)
    if (repeats[p] > 0) total += repeats[p] * std::log(weights.data[(p + 1) * size - 1]);
  *call.result({}).data = total;
}

STGP_HANDLER(whiten) {
  const Whitening given(call);
  const int64_t rows = given.matrix.rows, tasks = std::min(kTasks, 1 + rows / 256);
  const auto white = call.result({rows, given.count});
  call.share(tasks, given.sets.size * (2 + given.count), [&](int64_t task) {
    const int64_t first = boundary(task, tasks, rows), last = boundary(task + 1, tasks, rows);
    given.check(first, last);
    loops().whiten(given.matrix, first, last, given.count, given.columns.data, white.data);
  });
}

STGP_HANDLER(squares) {
  constexpr int64_t kBatch = 48;  // Rows that stay in the cache.
  const auto white = call.argument({kAny, kAny});
  const int64_t rows = white.shape[0], count = white.shape[1], width = round_up(count, kWidest);
  const int64_t segments = Totals::segments(rows * width / 2, width * width);
  Totals totals(segments, width * width);
  call.share(segments, rows * width * width / 4, [&](int64_t segment) {
    std::vector<double> space(kBatch * width + kWidest);
    double* batch = aligned(space.data());
    const int64_t last = boundary(segment + 1, segments, rows);
    for (int64_t first = boundary(segment, segments, rows); first < last; first += kBatch) {
      const int64_t filled = std::min(kBatch, last - first);
      for (int64_t k = 0; k < filled; k++)
        std::copy_n(white.data + (first + k) * count, count, batch + k * width);
      loops().subtract_squares(batch, filled, width, totals.of(segment));
    }
  });
  std::vector<double> negated(width * width);
  totals.add_to(negated.data());
  double* gram = call.result({count, count}).data;
  for (int64_t i = 0; i < count; i++)
    for (int64_t j = i; j < count; j++)
      gram[i * count + j] = gram[j * count + i] = -negated[i * width + j];
}

STGP_HANDLER(whiten_gradient) {
  const Whitening given(call);
  const int64_t rows = given.matrix.rows, count = given.count;
  const double* cotangent = call.argument({rows, count}).data;
  const auto by_weights = call.zeros({given.weights.shape[0], given.matrix.size});
  const auto by_columns = call.zeros({given.columns.shape[0], count});
  given.check(0, rows);
  call.share(2, given.sets.size * (2 + count), [&](int64_t task) {
    if (task)
      return loops().add_by_columns(given.matrix, 0, rows, count, cotangent, by_columns.data);
    loops().add_by_weights(given.matrix, 0, rows, count, given.columns.data, cotangent,
                           by_weights.data);
  });
}

}  // namespace stgp
