// The arithmetic, which is compiled once for each instruction set, and what it works on.
//
// Those files use no inline function or template of any library. The linker would keep one copy of
// it for all the instruction sets, and that copy might not run on the CPU at hand.
#pragma once

#include <stdint.h>

#define STGP_EXPORT extern "C" __attribute__((visibility("default")))

namespace stgp {

enum Kind : int8_t { kNoisy = 0, kExact = 1, kEmpty = 2 };  // As in plan.py.
constexpr int64_t kWidest = 8;                              // Doubles in a vector register.
constexpr int64_t kPanel = 4;

// One chunk of conditioning sets. The last axis of its arrays runs over its `lanes` sets.
struct Chunk {
  int64_t size, lanes, fields;
  const double* table;     // (entries, fields): the kernels' values.
  const int32_t* index;    // (packed triangle, lanes): each element's entry.
  const int32_t* next;     // The next chunk's index, which is fetched ahead.
  const int8_t* kinds;     // (size, lanes)
  const int32_t* members;  // (size, lanes): each slot's point.
  const double* nugget;
  bool nugget_by_point;
  double jitter;
  const double* weights;  // (points, fields), or null for one field without any.
};

// Columns of values, which the last `own` slots of each set whiten.
struct Values {
  int64_t own, count;
  const double* columns;  // (points, count)
  const double* repeats;  // (lanes,): how often each set counts.
};

// Where a chunk's gradient goes. It is added to `table`, and written to the others.
struct Gradient {
  double* table;
  double* noise;    // (size, lanes)
  double* weights;  // (fields, size, lanes)
  double* columns;  // (count, size, lanes)
};

// The rows of a sparse matrix, with the slot as the first axis of `sets`.
struct Rows {
  int64_t rows, size;
  const double* weights;   // (patterns, size)
  const int32_t* pattern;  // (rows,): negative in padding.
  const int32_t* sets;     // (size, rows)
};

// A matrix whose rows begin `width` apart.
struct View {
  const double* data;
  int64_t width;
};

// `work` is aligned to a cache line, and holds `work_size` doubles.
struct Loops {
  bool (*in_range)(const int32_t* index, int64_t count, int64_t limit);
  // Writes (lanes, size).
  void (*weights)(const Chunk&, double* work, double* result);
  void (*weights_gradient)(const Chunk&, double* work, const double* cotangent, const Gradient&);
  // Adds the log normaliser and then the Gram matrix to `sums`. A cotangent, which may be null, is
  // laid out likewise.
  void (*gram)(const Chunk&, const Values&, double* work, double* sums, const double* cotangent,
               const Gradient&);
  // Each of these three takes the rows from `first` to `last`, and `count` columns.
  void (*whiten)(const Rows&, int64_t first, int64_t last, int64_t count, const double* columns,
                 double* white);
  void (*add_by_weights)(const Rows&, int64_t first, int64_t last, int64_t count,
                         const double* columns, const double* cotangent, double* totals);
  void (*add_by_columns)(const Rows&, int64_t first, int64_t last, int64_t count,
                         const double* cotangent, double* totals);
  void (*add_multiple)(double scale, const double* from, int64_t count, double* to);
  // These take matrices whose rows have a `width` in whole kWidest, and whose other sizes are in
  // whole kPanel. Only the upper triangle of what is symmetric is read, or is right afterwards.
  void (*subtract_squares)(const double* x, int64_t rows, int64_t width, double* totals);
  // Subtracts x'y, of `height` by `length`, rounded up likewise.
  void (*subtract_product)(View x, View y, int64_t rows, int64_t height, int64_t length,
                           double* totals, int64_t width);
  // Of [[A, B, D], [B', C, E]], with `pivots` rows in A and `size` in A and C, and A = R'R, the top
  // becomes inv(R') [A, B, D], and C becomes C - B' inv(A) B.
  void (*eliminate)(double* matrix, int64_t pivots, int64_t size, int64_t width);
};

static inline int64_t round_up(int64_t count, int64_t step) {
  return (count + step - 1) / step * step;
}

// Starts to bring some numbers into the cache.
static inline void fetch(const double* values, int64_t count) {
  for (int64_t k = 0; k < count; k += kWidest) __builtin_prefetch(values + k);
  __builtin_prefetch(values + count - 1);
}

// Vectors in a row of the work space. An odd number keeps rows from colliding in the cache.
static inline int64_t row_stride(int64_t size) { return size | 1; }

static inline int64_t work_size(int64_t size, int64_t fields, int64_t own, int64_t count) {
  return kWidest * row_stride(size) * (size + 2 * fields + 2 * own + 5 * count + 4);
}

extern const Loops portable, avx2, avx512;

}  // namespace stgp
