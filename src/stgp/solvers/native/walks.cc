// The handlers for the block-tridiagonal system of gmrf/walks.py, which names their arrays.
#include <cmath>

#include "square.h"

namespace stgp {

// Each step eliminates an interval, with the next one and the border beside it. The last interval
// is left in a matrix with the border, which is not positive definite.
STGP_HANDLER(eliminate_walks) {
  const auto border = call.argument({kAny, kAny, kAny});
  const int64_t intervals = border.shape[0], own = border.shape[1], size = border.shape[2];
  require(intervals > 0, "there are no intervals");
  const double* loadings = call.argument({size, size}).data;
  const double* precision = call.argument({intervals, size}).data;
  const double* weights = call.argument({intervals}).data;
  const double* ties = call.argument({intervals + 1}).data;
  const int64_t count = own + size, whole = size + count;
  const double* corner = call.argument({count, count}).data;
  double* factor = call.result({intervals - 1, size, size + whole}).data;
  double* last = call.result({whole, whole}).data;

  const int64_t half = round_up(size, kPanel), edge = 2 * half;
  const int64_t rows = edge + round_up(count, kPanel);
  const Square joint(rows, rows), seen(size, half), squares(seen.width, half);
  for (int64_t i = 0; i < count; i++)
    std::copy_n(corner + i * count, count, joint[edge + i] + edge);
  for (int64_t now = 0; now < intervals; now++) {
    int64_t used = 0;
    for (int64_t k = 0; k < size; k++) {
      if (precision[now * size + k] == 0) continue;
      std::fill_n(seen[used], size, 0.0);
      loops().add_multiple(std::sqrt(precision[now * size + k]), loadings + k * size, size,
                           seen[used++]);
    }
    std::fill(squares[0], squares[seen.width], 0.0);
    loops().subtract_squares(seen[0], used, seen.width, squares[0]);
    std::fill(joint[0], joint[half], 0.0);
    for (int64_t i = size; i < half; i++) joint[i][i] = 1;
    for (int64_t i = 0; i < size; i++) {
      double* row = joint[i];
      std::copy_n(joint[half + i] + half + i, size - i, row + i);
      std::copy_n(joint[half + i] + edge, count, row + edge);
      loops().add_multiple(-1, squares[i] + i, size - i, row + i);
      row[i] += ties[now] + ties[now + 1], row[half + i] = -ties[now + 1];
      for (int64_t c = 0; c < own; c++) row[edge + c] += border.data[(now * own + c) * size + i];
      row[edge + own + i] += weights[now];
    }
    if (now + 1 == intervals) break;
    std::fill(joint[half], joint[edge], 0.0);
    loops().eliminate(joint[0], half, rows, joint.width);
    for (int64_t i = 0; i < size; i++) {
      factor = std::copy_n(joint[i] + i, size - i, std::fill_n(factor, i, 0.0));
      factor = std::copy_n(joint[i] + edge, count, std::copy_n(joint[i] + half, size, factor));
    }
  }
  auto place = [=](int64_t i) { return i < size ? i : edge + i - size; };
  for (int64_t i = 0; i < whole; i++)
    for (int64_t j = i; j < whole; j++)
      last[i * whole + j] = last[j * whole + i] = joint[place(i)][place(j)];
}

// The unknowns of the last interval and of the border make each row of the factor sum to zero.
STGP_HANDLER(substitute_walks) {
  const auto factor = call.argument({kAny, kAny, kAny});
  const int64_t steps = factor.shape[0], size = factor.shape[1], count = factor.shape[2] - 2 * size;
  require(count >= 0, "the factor has no border");
  const double* last = call.argument({size}).data;
  const double* border = call.argument({count}).data;
  double* solved = call.result({steps + 1, size}).data;
  std::copy_n(last, size, solved + steps * size);
  for (int64_t k = steps * size - 1; k >= 0; k--) {
    const int64_t i = k % size;
    const double* row = factor.data + k * factor.shape[2];
    const double later = dot(row + i + 1, solved + k + 1, 2 * size - i - 1);
    solved[k] = -(later + dot(row + 2 * size, border, count)) / row[i];
  }
}

}  // namespace stgp
