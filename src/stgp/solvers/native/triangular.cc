// The handlers for products and solves with the sparse triangular matrix of triangular.py.
#include "call.h"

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

 private:
  const int32_t* set(int64_t row) const { return sets_.data + row * size; }
  const double* weights(int64_t row) const { return weights_.data + pattern_.data[row] * size; }

  const Array<const int32_t> sets_;

 public:
  const int64_t rows, size;

 private:
  const Array<const int32_t> pattern_;
  const Array<const double> weights_;
};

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

}  // namespace stgp
