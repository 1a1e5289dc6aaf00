// The handlers for products with whitened columns that have few entries in each row.
// products.py names their arrays.
#include "call.h"

namespace stgp {
namespace {

// One whitened row: the columns that its set has entries in, and their sums.
struct SparseRow {
  SparseRow(int64_t entries, int64_t columns)
      : column(entries + 1), value(entries + 1), of_entry(entries), position(columns, -1) {}

  int64_t count = 0;
  std::vector<int32_t> column;
  std::vector<double> value;
  std::vector<int32_t> of_entry;  // Each entry's position among those.
  std::vector<int32_t> position;  // Each column's, while the row is being filled.
};

class Indexed {
 public:
  explicit Indexed(Call& call)
      : weights(call.argument({kAny, kAny})),
        size(weights.shape[1]),
        pattern(call.argument<int32_t>({kAny})),
        rows(pattern.size),
        sets(call.argument<int32_t>({size, rows})),
        index(call.argument<int32_t>({kAny, kAny})),
        terms(index.shape[1]),
        values(call.argument({index.shape[0], terms})),
        white(call.argument({rows, kAny})),
        count(white.shape[1]) {
    require_patterns(pattern, weights.shape[0]);
    require_in_range(sets.data, sets.size, index.shape[0]);
  }

  int64_t steps() const { return rows * size * terms * 8; }

  // Runs `visit(row, its sums)` for some rows, but for any padding.
  template <class Visit>
  void for_each_row(int64_t first, int64_t last, int64_t columns, Visit visit) const {
    SparseRow found(size * terms, columns);
    for (int64_t row = first; row < last; row++) {
      if (pattern.data[row] < 0) continue;
      const double* weight = weights.data + pattern.data[row] * size;
      found.count = 0;
      std::fill(found.value.begin(), found.value.end(), 0.0);
      for (int64_t slot = 0, entry = 0; slot < size; slot++) {
        const int64_t start = sets.data[slot * rows + row] * terms;
        for (int64_t term = 0; term < terms; term++, entry++) {
          const int32_t own = index.data[start + term], known = found.position[own];
          const int32_t position = known < 0 ? found.count : known;
          found.count += known < 0;
          found.column[position] = own, found.of_entry[entry] = found.position[own] = position;
          found.value[position] += weight[slot] * values.data[start + term];
        }
      }
      for (int64_t k = 0; k < found.count; k++) found.position[found.column[k]] = -1;
      visit(row, found);
    }
  }

  const Array<const double> weights;
  const int64_t size;
  const Array<const int32_t> pattern;
  const int64_t rows;
  const Array<const int32_t> sets, index;
  const int64_t terms;
  const Array<const double> values, white;
  const int64_t count;
};

}  // namespace

STGP_HANDLER(indexed_products) {
  const Indexed given(call);
  const auto cross = call.zeros({kAny, given.count});
  const auto gram = call.zeros({cross.shape[0], kAny});
  const int64_t wanted = gram.shape[0], columns = gram.shape[1], count = given.count;
  require_in_range(given.index.data, given.index.size, columns);
  const int64_t segments = Totals::segments(given.steps() / 4, gram.size + cross.size);
  Totals crosses(segments - 1, cross.size), grams(segments - 1, gram.size);
  const auto add_multiple = loops().add_multiple;
  call.share(segments, given.steps(), [&](int64_t segment) {
    double* own_cross = segment ? crosses.of(segment - 1) : cross.data;
    double* own_gram = segment ? grams.of(segment - 1) : gram.data;
    auto add = [&](int64_t row, const SparseRow& found) {
      const double* white = given.white.data + row * count;
      for (int64_t i = 0; i < found.count; i++) {
        if (found.column[i] >= wanted) continue;
        const double value = found.value[i];
        double* others = own_gram + found.column[i] * columns;
        add_multiple(value, white, count, own_cross + found.column[i] * count);
        for (int64_t j = 0; j < found.count; j++) others[found.column[j]] += value * found.value[j];
      }
    };
    given.for_each_row(boundary(segment, segments, given.rows),
                       boundary(segment + 1, segments, given.rows), columns, add);
  });
  crosses.add_to(cross.data), grams.add_to(gram.data);
}

STGP_HANDLER(indexed_products_gradient) {
  const Indexed given(call);
  const auto cross = call.argument({kAny, given.count});
  const auto gram = call.argument({cross.shape[0], kAny});
  const int64_t wanted = gram.shape[0], columns = gram.shape[1], count = given.count;
  const int64_t size = given.size, terms = given.terms;
  require_in_range(given.index.data, given.index.size, columns);
  const auto by_weights = call.zeros({given.weights.shape[0], size});
  const auto by_values = call.zeros({given.values.shape[0], terms});
  const auto by_white = call.zeros({given.rows, count});
  std::vector<double> slope(size * terms);
  given.for_each_row(0, given.rows, columns, [&](int64_t row, const SparseRow& found) {
    std::fill(slope.begin(), slope.end(), 0.0);
    for (int64_t i = 0; i < found.count; i++) {
      if (found.column[i] >= wanted) continue;
      const double *products = cross.data + found.column[i] * count,
                   *others = gram.data + found.column[i] * columns;
      double total = 0;
      for (int64_t c = 0; c < count; c++) {
        total += products[c] * given.white.data[row * count + c];
        by_white.data[row * count + c] += products[c] * found.value[i];
      }
      for (int64_t j = 0; j < found.count; j++) {
        total += others[found.column[j]] * found.value[j];
        slope[j] += others[found.column[j]] * found.value[i];
      }
      slope[i] += total;
    }
    const int64_t first = given.pattern.data[row] * size;
    for (int64_t slot = 0, entry = 0; slot < size; slot++) {
      const int64_t start = given.sets.data[slot * given.rows + row] * terms;
      for (int64_t term = 0; term < terms; term++, entry++) {
        const double own = slope[found.of_entry[entry]];
        by_weights.data[first + slot] += own * given.values.data[start + term];
        by_values.data[start + term] += own * given.weights.data[first + slot];
      }
    }
  });
}

}  // namespace stgp
