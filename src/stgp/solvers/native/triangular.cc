// The handlers for products and solves with the sparse triangular matrix of triangular.py.
#include <cmath>
#include <memory>
#include <utility>

#include "square.h"

namespace stgp {
namespace {

class Triangular {
 public:
  explicit Triangular(Call& call)
      : sets_(call.argument<int32_t>({kAny, kAny})),
        rows(sets_.shape[0]),
        size(sets_.shape[1]),
        pattern_(call.argument<int32_t>({rows})),
        weights_(call.argument({kAny, size})) {
    require(size > 0, "the sets are empty");
    require_in_range(pattern_.data, rows, weights_.shape[0]);
  }

  void check(int64_t points) const { require_in_range(sets_.data, sets_.size, points); }
  int32_t point(int64_t row) const { return set(row)[size - 1]; }
  double diagonal(int64_t row) const { return weights(row)[size - 1]; }

  // Multiplies a row's first `slots` entries by values. Two sums halve the wait for additions.
  double product(int64_t row, int64_t slots, const double* values) const {
    const double* weight = weights(row);
    const int32_t* at = set(row);
    double even = 0, odd = slots % 2 ? weight[0] * values[at[0]] : 0;
    for (int64_t slot = slots % 2; slot < slots; slot += 2) {
      even += weight[slot] * values[at[slot]];
      odd += weight[slot + 1] * values[at[slot + 1]];
    }
    return even + odd;
  }

  void add(int64_t row, int64_t slots, double multiple, double* totals) const {
    const double* weight = weights(row);
    const int32_t* at = set(row);
    for (int64_t slot = 0; slot < slots; slot++) totals[at[slot]] += multiple * weight[slot];
  }

  const int32_t* set(int64_t row) const { return sets_.data + row * size; }
  const double* weights(int64_t row) const { return weights_.data + pattern_.data[row] * size; }

 private:
  const Array<const int32_t> sets_;

 public:
  const int64_t rows, size;

 private:
  const Array<const int32_t> pattern_;
  const Array<const double> weights_;
};

// Which rows of U'U are coupled, when its columns are in the order of U's rows too.
class Envelope {
 public:
  static constexpr int64_t kStep = 32;  // The rows that are eliminated together.

  explicit Envelope(const Triangular& matrix)
      : rank(matrix.rows, -1), ends_((matrix.rows + kStep - 1) / kStep) {
    for (int64_t row = 0; row < matrix.rows; row++) {
      require(rank[matrix.point(row)] < 0, "a point has two rows");
      int32_t first = rank[matrix.point(row)] = row;
      for (int64_t slot = 0; slot < matrix.size; slot++)
        first = std::min(first, rank[matrix.set(row)[slot]]);
      require(first >= 0, "a point is conditioned on a later one");
      ends_[first / kStep] = row + 1;
    }
    for (int64_t step = 0, end = 0; step < steps(); step++) {
      ends_[step] = end = std::max({end, ends_[step], std::min(matrix.rows, (step + 1) * kStep)});
    }
  }

  int64_t steps() const { return ends_.size(); }
  int64_t end(int64_t step) const { return step < 0 ? 0 : ends_[step]; }  // Of the rows it changes.
  int64_t front(int64_t step) const {
    return std::max(kStep, round_up(end(step) - step * kStep, kPanel));
  }

  std::vector<int32_t> rank;  // Each point's row.

 private:
  std::vector<int64_t> ends_;
};

// Adds a row's part of U'U to a front that begins at row `first`. Keeping to the upper triangle
// would take branches, which cost more than they save.
void add_outer_product(const Triangular& matrix, int64_t row, const Envelope& envelope,
                       int64_t first, const Square& front, int32_t* at) {
  const double* weight = matrix.weights(row);
  const int64_t size = matrix.size;
  for (int64_t slot = 0; slot < size; slot++)
    at[slot] = envelope.rank[matrix.set(row)[slot]] - first;
  auto add = [&](int64_t slot, auto... later) {  // Several rows wait only once for each index.
    double* const totals[] = {front[at[slot + later]]...};
    const double own[] = {weight[slot + later]...};
    for (int64_t k = 0; k < size; k++) {
      const int64_t column = at[k];
      const double other = weight[k];
      ((totals[later][column] += own[later] * other), ...);
    }
  };
  int64_t slot = 0;
  for (; slot + 4 <= size; slot += 4) add(slot, 0, 1, 2, 3);
  for (; slot < size; slot++) add(slot, 0);
}

}  // namespace

STGP_HANDLER(multiply) {
  const Triangular matrix(call);
  const auto values = call.argument({kAny});
  const auto result = call.result({matrix.rows});
  matrix.check(values.size);
  for (int64_t row = 0; row < matrix.rows; row++)
    result.data[row] = matrix.product(row, matrix.size, values.data);
}

STGP_HANDLER(multiply_transposed) {
  const Triangular matrix(call);
  const auto innovations = call.argument({matrix.rows});
  const auto result = call.zeros({kAny});
  matrix.check(result.size);
  for (int64_t row = 0; row < matrix.rows; row++)
    matrix.add(row, matrix.size, innovations.data[row], result.data);
}

STGP_HANDLER(substitute) {
  const Triangular matrix(call);
  const auto innovations = call.argument({matrix.rows});
  const auto values = call.zeros({matrix.rows});
  matrix.check(values.size);
  for (int64_t row = 0; row < matrix.rows; row++) {
    const double rest = innovations.data[row] - matrix.product(row, matrix.size - 1, values.data);
    values.data[matrix.point(row)] = rest * (1 / matrix.diagonal(row));
  }
}

STGP_HANDLER(substitute_transposed) {
  const Triangular matrix(call);
  const auto values = call.argument({kAny});
  const auto result = call.result({matrix.rows});
  matrix.check(values.size);
  std::vector<double> rest(values.data, values.data + values.size);
  for (int64_t row = matrix.rows - 1; row >= 0; row--) {
    result.data[row] = rest[matrix.point(row)] * (1 / matrix.diagonal(row));
    matrix.add(row, matrix.size - 1, -result.data[row], rest.data());
  }
}

// A frontal Cholesky factorisation of U'U plus a diagonal, as exact.py describes. The front holds
// the rows that are coupled with those to be eliminated next, and has the columns as its border.
STGP_HANDLER(factor_precision) {
  const Triangular matrix(call);
  matrix.check(matrix.rows);
  const double* added = call.argument({matrix.rows}).data;
  const auto columns = call.argument({matrix.rows, kAny});
  const auto station = call.argument<int32_t>({kAny});
  double* log_root = call.zeros({}).data;
  const auto gram = call.result({kAny, kAny});
  const int64_t given = columns.shape[1], count = gram.shape[0], step = Envelope::kStep;
  require(gram.shape[1] == count && count >= given, "the Gram matrix has the wrong shape");
  require(station.size == (count > given ? matrix.rows : 0), "the stations have the wrong shape");
  require_in_range(station.data, station.size, count - given);

  const Envelope envelope(matrix);
  const int64_t border = round_up(count, kPanel);
  std::vector<int32_t> at(matrix.size);
  auto joint = std::make_unique<Square>(border, border);
  int64_t before = 0;  // The last step's front.
  for (int64_t number = 0; number < envelope.steps(); number++) {
    const int64_t first = number * step, front = envelope.front(number), size = front + border;
    const auto old = std::exchange(joint, std::make_unique<Square>(size, size));
    const Square &from = *old, &to = *joint;
    const int64_t kept = std::max<int64_t>(0, envelope.end(number - 1) - first);
    for (int64_t i = 0; i < kept; i++) {
      std::copy_n(from[step + i] + step + i, kept - i, to[i] + i);
      std::copy_n(from[step + i] + before, count, to[i] + front);
    }
    for (int64_t c = 0; c < count; c++)
      std::copy_n(from[before + c] + before + c, count - c, to[front + c] + front + c);
    for (int64_t i = kept; i < front; i++) {
      const int64_t row = first + i;
      if (row >= envelope.end(number)) {
        to[i][i] = 1;
        continue;
      }
      const int64_t point = matrix.point(row);
      add_outer_product(matrix, row, envelope, first, to, at.data());
      to[i][i] += added[point];
      std::copy_n(columns.data + point * given, given, to[i] + front);
      if (station.size) to[i][front + given + station.data[point]] = added[point];
    }
    loops().eliminate(to[0], step, size, to.width);
    for (int64_t i = 0; i < step; i++) *log_root += std::log(to[i][i]);
    before = front;
  }
  joint->negated_corner(before, count, gram.data);
}

}  // namespace stgp
