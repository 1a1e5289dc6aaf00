// The loops of loops.h. weights.py and blocks.py derive the gradients.
#include "dense.h"
#include "matrices.h"

namespace stgp {
namespace {

constexpr double kLogRootOfTau = 0.91893853320467274178;

bool in_range(const int32_t* index, int64_t count, int64_t limit) {
  uint32_t largest = 0;  // A negative index is a very large unsigned one.
  for (int64_t k = 0; k < count; k++)
    largest = uint32_t(index[k]) > largest ? uint32_t(index[k]) : largest;
  return count == 0 || (largest < limit && largest <= INT32_MAX);
}

void set_unit(V* row, int64_t size, int64_t slot) {
  for (int64_t k = 0; k < size; k++) row[k] = V{};
  row[slot] += 1.0;
}

void copy_scaled(const V* from, V scale, int64_t size, V* to) {
  for (int64_t k = 0; k < size; k++) to[k] = scale * from[k];
}

double sum_of_lanes(V values) {
  double total = 0;
  for (int lane = 0; lane < W; lane++) total += values[lane];
  return total;
}

STGP_INLINE double dot(const double* left, const double* right, int64_t count) {
  V lanes{};
  int64_t k = 0;
  for (; k + W <= count; k += W)
    lanes += *reinterpret_cast<const V*>(left + k) * *reinterpret_cast<const V*>(right + k);
  double total = sum_of_lanes(lanes);
  for (; k < count; k++) total += left[k] * right[k];
  return total;
}

void weights(const Chunk& chunk, double* work, double* result) {
  const int64_t size = chunk.size;
  for (int64_t first = 0; first < chunk.lanes; first += W) {
    const Group group(chunk, first, work);
    const Matrix u = group.matrix.from(size);
    group.build();
    factorize(group.matrix, size, 0);
    set_unit(u[0], size, size - 1);
    solve_transposed(group.matrix, size, u, 1);
    for (int lane = 0; lane < W; lane++)
      for (int64_t k = 0; k < size; k++) result[(first + lane) * size + k] = u[0][k][lane];
  }
}

void weights_gradient(const Chunk& chunk, double* work, const double* cotangent,
                      const Gradient& gradient) {
  const int64_t size = chunk.size;
  for (int64_t first = 0; first < chunk.lanes; first += W) {
    const Group group(chunk, first, work);
    const Matrix rows = group.matrix.from(size);  // They end as -v, u and -v again.
    group.build();
    for (int lane = 0; lane < W; lane++)
      for (int64_t k = 0; k < size; k++) rows[0][k][lane] = cotangent[(first + lane) * size + k];
    factorize(group.matrix, size, 1);
    rows[0][size - 1] *= 0.5;  // inv(L) g ends in g'u, so this adds the multiple of u that v needs.
    set_unit(rows[1], size, size - 1);
    solve_transposed(group.matrix, size, rows, 2);
    copy_scaled(rows[0], V{} + 1.0, size, rows[2]);
    negative_product(rows, rows.from(1), 2, size, group.matrix);
    group.pull_back(gradient);
  }
}

// Returns each set's log density at zero, from its factor.
V log_normalizer(const Group& group, int64_t size, int64_t own) {
  constexpr int64_t kAtOnce = 4;  // Factors under one logarithm. More could overflow.
  V total{};
  for (int lane = 0; lane < W; lane++) {
    double product = 1;
    for (int64_t slot = size - own; slot < size; slot++) {
      if (group.kind(slot, lane) != kEmpty) {
        product *= group.matrix[slot][slot][lane];
        total[lane] -= kLogRootOfTau;
      }
      if ((size - 1 - slot) % kAtOnce == 0) total[lane] += __builtin_log(product), product = 1;
    }
  }
  return total;
}

// With Z = inv(L) Y below the factor, twice the cotangent is -(g U U' + P R' + R P'), where
// P = U W and R = (2 A - U W) G. The symmetric G and g follow each other in `cotangent`.
void pull_gram_back(const Group& group, int64_t size, const Values& values, V repeats,
                    const double* cotangent, const Gradient& gradient) {
  const int64_t own = values.own, count = values.count, rank = own + 2 * count;
  const Matrix z = group.matrix.from(size), left = z.from(count), right = left.from(rank);
  const Matrix p = left.from(own), r = p.from(count);
  const double* by_gram = cotangent + 1;
  for (int64_t k = 0; k < own; k++) set_unit(left[k], size, size - own + k);
  for (int64_t c = 0; c < count; c++) {
    for (int64_t slot = 0; slot < size; slot++) {
      V mixed{};
      for (int64_t d = 0; d < count; d++) mixed += by_gram[c * count + d] * z[d][slot];
      p[c][slot] = slot < size - own ? V{} : z[c][slot];
      r[c][slot] = slot < size - own ? 2.0 * mixed : mixed;
    }
  }
  solve_transposed(group.matrix, size, left, rank);
  for (int64_t k = 0; k < own; k++) copy_scaled(left[k], cotangent[0] * repeats, size, right[k]);
  for (int64_t c = 0; c < count; c++) {
    copy_scaled(r[c], repeats, size, right[own + c]);
    copy_scaled(p[c], repeats, size, right[own + count + c]);
    for (int64_t slot = 0; slot < size; slot++) {
      V mixed{};
      for (int64_t d = 0; d < count; d++) mixed += by_gram[c * count + d] * p[d][slot];
      group.store(gradient.columns, c * size + slot, 2.0 * repeats * mixed);
    }
  }
  negative_product(left, right, rank, size, group.matrix);
  group.pull_back(gradient);
}

void gram(const Chunk& chunk, const Values& values, double* work, double* sums,
          const double* cotangent, const Gradient& gradient) {
  const int64_t size = chunk.size, count = values.count;
  for (int64_t first = 0; first < chunk.lanes; first += W) {
    const Group group(chunk, first, work);
    const Matrix z = group.matrix.from(size);
    const V repeats = *reinterpret_cast<const V*>(values.repeats + first);
    for (int64_t slot = 0; slot < size; slot++)
      for (int64_t c = 0; c < count; c++)
        z[c][slot] = gather(values.columns + c, group.members(slot), count);
    group.build();
    factorize(group.matrix, size, count);
    sums[0] += sum_of_lanes(repeats * log_normalizer(group, size, values.own));
    for (int64_t c = 0; c < count; c++) {
      for (int64_t d = 0; d <= c; d++) {
        V products{};
        for (int64_t slot = size - values.own; slot < size; slot++)
          products += z[c][slot] * z[d][slot];
        sums[1 + d * count + c] = sums[1 + c * count + d] += sum_of_lanes(repeats * products);
      }
    }
    if (cotangent) pull_gram_back(group, size, values, repeats, cotangent, gradient);
  }
}

// Calls `visit(Count<n>, row, its weights, first column)` on pieces of n columns of some rows.
template <class Visit>
STGP_INLINE void for_each_row(const Rows& matrix, int64_t first, int64_t last, int64_t count,
                              Visit visit) {
  constexpr int64_t kBatch = 128;  // Rows whose weights stay in the cache.
  for (int64_t start = first; start < last; start += kBatch) {
    const int64_t stop = start + kBatch < last ? start + kBatch : last;
    in_pieces<8>(0, count, [&](auto width, int64_t column) {
      for (int64_t row = start; row < stop; row++)
        if (const int64_t pattern = matrix.pattern[row]; pattern >= 0)
          visit(width, row, pattern * matrix.size, column);
    });
  }
}

// Calls `visit(row, its first weight)` on some rows, for many columns. Of a row's set, only its own
// point is seldom in the cache, so that point's `values` are fetched ahead, with its weights.
template <class Visit>
STGP_INLINE void for_each_wide_row(const Rows& rows, int64_t first, int64_t last, int64_t count,
                                   const double* values, Visit visit) {
  constexpr int64_t kAhead = 8;
  for (int64_t row = first; row < last; row++) {
    if (const int64_t next = row + kAhead; next < last && rows.pattern[next] >= 0) {
      fetch(values + rows.sets[(rows.size - 1) * rows.rows + next] * count, count);
      fetch(rows.weights + rows.pattern[next] * rows.size, rows.size);
    }
    if (rows.pattern[row] >= 0) visit(row, rows.pattern[row] * rows.size);
  }
}

// The last vector of the columns overlaps the one before it.
void whiten_vectors(const Rows& rows, int64_t first, int64_t last, int64_t count,
                    const double* columns, double* white) {
  for_each_wide_row(rows, first, last, count, columns, [&](int64_t row, int64_t entry) {
    const double* weights = rows.weights + entry;
    in_pieces<8>(0, (count + W - 1) / W, [=](auto vectors, int64_t start) {
      constexpr int C = decltype(vectors)::value;
      const int64_t end = (start + C) * W < count ? (start + C) * W : count;
      auto column = [=](int c) { return c + 1 < C ? (start + c) * W : end - W; };
      V totals[C] = {};
      for (int64_t slot = 0; slot < rows.size; slot++) {
        const double* values = columns + rows.sets[slot * rows.rows + row] * count;
        STGP_UNROLLED (c, C)
          totals[c] += weights[slot] * *reinterpret_cast<const V*>(values + column(c));
      }
      STGP_UNROLLED (c, C) *reinterpret_cast<V*>(white + row * count + column(c)) = totals[c];
    });
  });
}

void whiten(const Rows& rows, int64_t first, int64_t last, int64_t count, const double* columns,
            double* white) {
  for (int64_t k = first * count; k < last * count; k++) white[k] = 0;
  if (count >= kWidest) return whiten_vectors(rows, first, last, count, columns, white);
  for_each_row(
      rows, first, last, count, [=](auto width, int64_t row, int64_t entry, int64_t column) {
        constexpr int C = decltype(width)::value;
        double totals[C] = {};
        for (int64_t slot = 0; slot < rows.size; slot++) {
          const double* values = columns + rows.sets[slot * rows.rows + row] * count + column;
          STGP_UNROLLED (c, C) totals[c] += rows.weights[entry + slot] * values[c];
        }
        STGP_UNROLLED (c, C) white[row * count + column + c] = totals[c];
      });
}

void add_by_weights(const Rows& rows, int64_t first, int64_t last, int64_t count,
                    const double* columns, const double* cotangent, double* totals) {
  if (count >= kWidest)
    return for_each_wide_row(rows, first, last, count, columns, [&](int64_t row, int64_t entry) {
      for (int64_t slot = 0; slot < rows.size; slot++)
        totals[entry + slot] += dot(cotangent + row * count,
                                    columns + rows.sets[slot * rows.rows + row] * count, count);
    });
  for_each_row(
      rows, first, last, count, [=](auto width, int64_t row, int64_t entry, int64_t column) {
        const double* own = cotangent + row * count + column;
        for (int64_t slot = 0; slot < rows.size; slot++) {
          const double* values = columns + rows.sets[slot * rows.rows + row] * count + column;
          double product = 0;
          STGP_UNROLLED (c, decltype(width)::value) product += own[c] * values[c];
          totals[entry + slot] += product;
        }
      });
}

void add_by_columns(const Rows& rows, int64_t first, int64_t last, int64_t count,
                    const double* cotangent, double* totals) {
  if (count >= kWidest)
    return for_each_wide_row(rows, first, last, count, totals, [&](int64_t row, int64_t entry) {
      for (int64_t slot = 0; slot < rows.size; slot++)
        add_multiple(rows.weights[entry + slot], cotangent + row * count, count,
                     totals + rows.sets[slot * rows.rows + row] * count);
    });
  for_each_row(rows, first, last, count,
               [=](auto width, int64_t row, int64_t entry, int64_t column) {
                 constexpr int C = decltype(width)::value;
                 double own[C];
                 STGP_UNROLLED (c, C) own[c] = cotangent[row * count + column + c];
                 for (int64_t slot = 0; slot < rows.size; slot++) {
                   double* values = totals + rows.sets[slot * rows.rows + row] * count + column;
                   const double weight = rows.weights[entry + slot];
                   STGP_UNROLLED (c, C) values[c] += weight * own[c];
                 }
               });
}

}  // namespace

const Loops STGP_LOOPS = {in_range,         weights,          weights_gradient, gram,
                          whiten,           add_by_weights,   add_by_columns,   add_multiple,
                          subtract_squares, subtract_product, eliminate};

}  // namespace stgp
