// Dense algebra on one matrix of moderate size, with vectors along its rows.
#pragma once

#include "lanes.h"

namespace stgp {
namespace {

static_assert(kPanel == kRows);

void add_multiple(double scale, const double* from, int64_t count, double* to) {
  for (int64_t k = 0; k < count; k++) to[k] += scale * from[k];
}

// Subtracts x'y from the panel of `result` at row i, in C vectors from the j-th on.
template <int C>
STGP_INLINE void subtract_tile(View x, View y, int64_t rows, Matrix result, int64_t i, int64_t j) {
  V tile[kRows][C];
  load(tile, result, i, j);
  for (int64_t k = 0; k < rows; k++, x.data += x.width, y.data += y.width) {
    STGP_UNROLLED (r, kRows)
      STGP_UNROLLED (c, C) tile[r][c] -= x.data[i + r] * reinterpret_cast<const V*>(y.data)[j + c];
  }
  STGP_UNROLLED (r, kRows)
    STGP_UNROLLED (c, C) result[i + r][j + c] = tile[r][c];
}

// The same for x'x, where x is as wide as the result.
template <int C>
STGP_INLINE void subtract_tile(const double* x, int64_t rows, Matrix result, int64_t i, int64_t j) {
  subtract_tile<C>({x, W * result.stride}, {x, W * result.stride}, rows, result, i, j);
}

void subtract_product(View x, View y, int64_t rows, int64_t height, int64_t length, double* totals,
                      int64_t width) {
  const Matrix result{reinterpret_cast<V*>(totals), width / W};
  in_pieces<kColumns>(0, (length + W - 1) / W, [=](auto vectors, int64_t j) {
    for (int64_t i = 0; i < height; i += kRows)
      subtract_tile<decltype(vectors)::value>(x, y, rows, result, i, j);
  });
}

// Does that for the upper triangle between two rows. A strip of x stays in the cache meanwhile.
void subtract_triangle(const double* x, int64_t rows, Matrix result, int64_t first, int64_t last) {
  in_pieces<kColumns>(first / W, (last + W - 1) / W, [=](auto vectors, int64_t j) {
    constexpr int C = decltype(vectors)::value;
    for (int64_t i = first; i < last && i < (j + C) * W; i += kRows)
      subtract_tile<C>(x, rows, result, i, j);
  });
}

void subtract_squares(const double* x, int64_t rows, int64_t width, double* totals) {
  subtract_triangle(x, rows, {reinterpret_cast<V*>(totals), width / W}, 0, width);
}

void eliminate(double* matrix, int64_t pivots, int64_t size, int64_t width) {
  const Matrix a{reinterpret_cast<V*>(matrix), width / W};
  for (int64_t i = 0; i < pivots; i += kRows) {
    in_pieces<kColumns>(i / W, a.stride, [=](auto vectors, int64_t j) {
      subtract_tile<decltype(vectors)::value>(matrix, i, a, i, j);
    });
    double corner[kRows][kRows];  // Its Cholesky factor, with reciprocals on the diagonal.
    STGP_UNROLLED (c, kRows) {
      STGP_UNROLLED (r, c + 1) {
        double rest = matrix[(i + r) * width + i + c];
        STGP_UNROLLED (k, r) rest -= corner[k][r] * corner[k][c];
        corner[r][c] = r < c ? rest * corner[r][r] : 1 / __builtin_sqrt(rest);
      }
    }
    for (int64_t j = i / W; j < a.stride; j++) {
      V solved[kRows];
      STGP_UNROLLED (r, kRows) {
        solved[r] = a[i + r][j];
        STGP_UNROLLED (k, r) solved[r] -= corner[k][r] * solved[k];
        a[i + r][j] = solved[r] *= corner[r][r];
      }
    }
  }
  subtract_triangle(matrix, pivots, a, pivots, size);
}

}  // namespace
}  // namespace stgp
