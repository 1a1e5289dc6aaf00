// Dense algebra on several small matrices at once, with one matrix in each lane of a vector.
#pragma once

#include "loops.h"

#define STGP_INLINE inline __attribute__((always_inline))
#define STGP_UNROLLED(index, count) \
  _Pragma("GCC unroll 8") for (int index = 0; index < (count); index++)

namespace stgp {
namespace {

constexpr int W = STGP_WIDTH;
typedef double V __attribute__((vector_size(8 * W), aligned(8), may_alias));

// A tile of 4 by 3 sums, and the operands of one step, fill the 16 registers of AVX2.
constexpr int kRows = 4, kColumns = 3;

struct Matrix {
  V* data;
  int64_t stride;
  V* operator[](int64_t row) const { return data + row * stride; }
  double* lane(int64_t row, int64_t column, int lane) const {
    return reinterpret_cast<double*>((*this)[row] + column) + lane;
  }
  Matrix from(int64_t row) const { return {(*this)[row], stride}; }
};

// Some vectors of numbers: `apart` from one to the next, and `along` within each.
struct Strided {
  const V* data;
  int64_t apart, along;
};

template <int N>
struct Count {
  static constexpr int value = N;
};

// Calls `step(Count<n>, start)` on pieces of [first, last), each as long as it can be up to Most.
template <int Most, class Step>
STGP_INLINE void in_pieces(int64_t first, int64_t last, Step step) {
  for (; first + Most <= last; first += Most) step(Count<Most>(), first);
  if constexpr (Most > 1) in_pieces<Most - 1>(first, last, step);
}

STGP_INLINE V inverse_root(V value) {
  V root;
  STGP_UNROLLED (lane, W) root[lane] = __builtin_sqrt(value[lane]);
  return 1.0 / root;
}

template <int R, int C>
STGP_INLINE void subtract_products(V (&tile)[R][C], Strided left, Strided right, int64_t length) {
  for (int64_t k = 0; k < length; k++, left.data += left.along, right.data += right.along) {
    V factors[C];
    STGP_UNROLLED (c, C) factors[c] = right.data[c * right.apart];
    STGP_UNROLLED (r, R) {
      const V value = left.data[r * left.apart];
      STGP_UNROLLED (c, C) tile[r][c] -= value * factors[c];
    }
  }
}

template <int R, int C>
STGP_INLINE void load(V (&tile)[R][C], Matrix from, int64_t row, int64_t column) {
  STGP_UNROLLED (r, R)
    STGP_UNROLLED (c, C) tile[r][c] = from[row + r][column + c];
}

template <int C>
STGP_INLINE void factorize_corner(Matrix a, int64_t j) {
  V corner[C][C];
  STGP_UNROLLED (r, C)
    STGP_UNROLLED (c, C) corner[r][c] = c <= r ? a[j + r][j + c] : V{};
  subtract_products(corner, {a[j], a.stride, 1}, {a[j], a.stride, 1}, j);
  STGP_UNROLLED (r, C) {
    STGP_UNROLLED (c, r + 1) {
      STGP_UNROLLED (k, c) corner[r][c] -= corner[r][k] * corner[c][k];
      corner[r][c] = c < r ? corner[r][c] * corner[c][c] : inverse_root(corner[r][c]);
      a[j + r][j + c] = corner[r][c];
    }
  }
}

template <int R, int C>
STGP_INLINE void factorize_below(Matrix a, int64_t i, int64_t j) {
  V tile[R][C];
  load(tile, a, i, j);
  subtract_products(tile, {a[i], a.stride, 1}, {a[j], a.stride, 1}, j);
  STGP_UNROLLED (c, C) {
    STGP_UNROLLED (r, R) {
      STGP_UNROLLED (k, c) tile[r][c] -= tile[r][k] * a[j + c][j + k];
      a[i + r][j + c] = tile[r][c] *= a[j + c][j + c];
    }
  }
}

// Replaces a lower triangle by its Cholesky factor L, with reciprocals on the diagonal. Each of
// the `extra` rows y below it becomes inv(L) y.
void factorize(Matrix a, int64_t size, int64_t extra) {
  in_pieces<kColumns>(0, size, [=](auto width, int64_t j) {
    constexpr int C = decltype(width)::value;
    factorize_corner<C>(a, j);
    in_pieces<kRows>(j + C, size + extra, [=](auto height, int64_t i) {
      factorize_below<decltype(height)::value, C>(a, i, j);
    });
  });
}

template <int R, int C>
STGP_INLINE void substitute(Matrix factor, int64_t size, Matrix x, int64_t j) {
  V tile[R][C];
  load(tile, x, 0, j);
  const Strided columns{factor[j + C] + j, 1, factor.stride};
  subtract_products(tile, {x[0] + j + C, x.stride, 1}, columns, size - j - C);
  STGP_UNROLLED (done, C) {
    const int c = C - 1 - done;
    STGP_UNROLLED (r, R) {
      STGP_UNROLLED (k, done) tile[r][c] -= tile[r][c + 1 + k] * factor[j + c + 1 + k][j + c];
      x[r][j + c] = tile[r][c] *= factor[j + c][j + c];
    }
  }
}

// Replaces each of the `count` rows x by inv(L') x.
void solve_transposed(Matrix factor, int64_t size, Matrix x, int64_t count) {
  in_pieces<kRows>(0, count, [=](auto height, int64_t row) {
    in_pieces<kColumns>(0, size, [=](auto width, int64_t done) {
      constexpr int C = decltype(width)::value;
      substitute<decltype(height)::value, C>(factor, size, x.from(row), size - done - C);
    });
  });
}

// Writes the lower triangle of -left' right, and a few elements above it.
void negative_product(Matrix left, Matrix right, int64_t rank, int64_t size, Matrix result) {
  in_pieces<kColumns>(0, size, [=](auto width, int64_t j) {
    in_pieces<kRows>(j, size, [=](auto height, int64_t i) {
      constexpr int R = decltype(height)::value, C = decltype(width)::value;
      V tile[R][C] = {};
      subtract_products(tile, {left[0] + i, 1, left.stride}, {right[0] + j, 1, right.stride}, rank);
      STGP_UNROLLED (r, R)
        STGP_UNROLLED (c, C) result[i + r][j + c] = tile[r][c];
    });
  });
}

}  // namespace
}  // namespace stgp
