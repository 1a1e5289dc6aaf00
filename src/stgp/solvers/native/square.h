// What the handlers with dense matrices share.
#pragma once

#include "call.h"

namespace stgp {

// A matrix of zeros for `eliminate`, whose rows start at lines of the cache.
class Square {
 public:
  Square(int64_t rows, int64_t columns)
      : width((round_up(columns, kWidest) / kWidest | 1) * kWidest),
        storage_(rows * width + kWidest),
        data_(aligned(storage_.data())) {}

  double* operator[](int64_t row) const { return data_ + row * width; }

  // Copies the upper triangle between two rows to the lower one.
  void mirror(int64_t first, int64_t last) const {
    for (int64_t i = first; i < last; i++)
      for (int64_t j = first; j < i; j++) (*this)[i][j] = (*this)[j][i];
  }

  // Writes minus the symmetric matrix of `count` rows that starts on the diagonal at `first`.
  void negated_corner(int64_t first, int64_t count, double* result) const {
    mirror(first, first + count);
    for (int64_t k = 0; k < count * count; k++)
      result[k] = -(*this)[first + k / count][first + k % count];
  }

  const int64_t width;  // An odd number of lines, so that a column's do not collide in the cache.

 private:
  std::vector<double> storage_;
  double* const data_;
};

// Four sums shorten the wait for additions.
inline double dot(const double* x, const double* y, int64_t count) {
  double a = 0, b = 0, c = 0, d = 0;
  int64_t k = 0;
  for (; k + 4 <= count; k += 4)
    a += x[k] * y[k], b += x[k + 1] * y[k + 1], c += x[k + 2] * y[k + 2], d += x[k + 3] * y[k + 3];
  for (; k < count; k++) a += x[k] * y[k];
  return a + b + c + d;
}

}  // namespace stgp
