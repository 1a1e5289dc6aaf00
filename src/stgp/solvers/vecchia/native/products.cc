// The handlers that multiply by the whitening matrix. products.py says what their arrays are.
#include "call.h"

namespace stgp {
namespace {

constexpr int64_t kTasks = 64;

void require_patterns(const Array<const int32_t>& pattern, int64_t count) {
  int32_t largest = -1;  // Negative ones mark padding.
  for (int64_t row = 0; row < pattern.size; row++) largest = std::max(largest, pattern.data[row]);
  require(largest < count, kOutOfRange);
}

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

// A pattern's weights, added up by station. Several of its slots are one station's.
class ByStation {
 public:
  ByStation(int64_t size, int64_t stations)
      : station(size), weight(size), of_slot(size), position_(stations, -1) {}

  int64_t count = 0;
  std::vector<int32_t> station;
  std::vector<double> weight;
  std::vector<int32_t> of_slot;  // Each slot's position among those.

  template <class Station>
  void fill(const double* weights, Station station_of) {
    count = 0;
    std::fill(weight.begin(), weight.end(), 0.0);
    for (size_t slot = 0; slot < of_slot.size(); slot++) {  // No branch could be predicted here.
      const int32_t own = station_of(slot), known = position_[own];
      const int32_t position = known < 0 ? count : known;
      count += known < 0;
      station[position] = own, of_slot[slot] = position_[own] = position;
      weight[position] += weights[slot];
    }
    for (int64_t k = 0; k < count; k++) position_[station[k]] = -1;
  }

 private:
  std::vector<int32_t> position_;
};

class Stations {
 public:
  explicit Stations(Call& call)
      : members(call.argument<int32_t>({kAny, kAny, kAny})),
        size(members.shape[1]),
        lanes(members.shape[2]),
        patterns(members.shape[0] * lanes),
        weights(call.argument({patterns, size})),
        repeats(call.argument({members.shape[0], lanes})),
        station(call.argument<int32_t>({kAny})),
        pattern(call.argument<int32_t>({kAny})),
        white(call.argument({pattern.size, kAny})),
        count(white.shape[1]),
        sums(patterns * count) {
    require_patterns(pattern, patterns);
    for (int64_t row = 0; row < pattern.size; row++)
      for (int64_t c = 0; pattern.data[row] >= 0 && c < count; c++)
        sums[pattern.data[row] * count + c] += white.data[row * count + c];
  }

  int64_t steps() const { return patterns * size * (size / 4 + count); }

  // Runs `visit(segment, pattern, its weights by station)` for every pattern that a row has.
  template <class Visit>
  void for_each_pattern(Call& call, int64_t segments, int64_t stations, Visit visit) const {
    require_in_range(station.data, station.size, stations);
    call.share(segments, steps(), [&](int64_t segment) {
      ByStation found(size, stations);
      const int64_t stop = boundary(segment + 1, segments, members.shape[0]);
      for (int64_t chunk = boundary(segment, segments, members.shape[0]); chunk < stop; chunk++) {
        const int32_t* own = members.data + chunk * size * lanes;
        require_in_range(own, size * lanes, station.size);
        for (int64_t lane = 0, p = chunk * lanes; lane < lanes; lane++, p++) {
          if (repeats.data[p] == 0) continue;
          found.fill(weights.data + p * size, [&](int64_t slot) { return station.data[own[slot * lanes + lane]]; });
          visit(segment, p, found);
        }
      }
    });
  }

  const Array<const int32_t> members;
  const int64_t size, lanes, patterns;
  const Array<const double> weights, repeats;
  const Array<const int32_t> station, pattern;
  const Array<const double> white;
  const int64_t count;
  std::vector<double> sums;  // (patterns, count): of the whitened columns.
};

}  // namespace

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

STGP_HANDLER(whiten_gradient) {
  const Whitening given(call);
  const int64_t rows = given.matrix.rows, count = given.count;
  const double* cotangent = call.argument({rows, count}).data;
  const auto by_weights = call.zeros({given.weights.shape[0], given.matrix.size});
  const auto by_columns = call.zeros({given.columns.shape[0], count});
  given.check(0, rows);
  call.share(2, given.sets.size * (2 + count), [&](int64_t task) {
    if (task) return loops().add_by_columns(given.matrix, 0, rows, count, cotangent, by_columns.data);
    loops().add_by_weights(given.matrix, 0, rows, count, given.columns.data, cotangent, by_weights.data);
  });
}

STGP_HANDLER(station_products) {
  const Stations given(call);
  const auto cross = call.zeros({kAny, given.count});
  const int64_t stations = cross.shape[0], count = given.count;
  const auto half = call.zeros({stations, stations});
  const int64_t segments = Totals::segments(given.steps() / 8, half.size + cross.size);
  Totals crosses(segments, cross.size), halves(segments, half.size);
  given.for_each_pattern(call, segments, stations, [&](int64_t segment, int64_t p, const ByStation& found) {
    const double *sums = given.sums.data() + p * count, *weight = found.weight.data();
    const int32_t* station = found.station.data();
    for (int64_t i = 0; i < found.count; i++) {
      double* products = crosses.of(segment) + station[i] * count;
      for (int64_t c = 0; c < count; c++) products[c] += weight[i] * sums[c];
      double* row = halves.of(segment) + station[i] * stations;
      const double scale = given.repeats.data[p] * weight[i];
      for (int64_t j = 0; j < i; j++) row[station[j]] += scale * weight[j];
      row[station[i]] += scale * weight[i] / 2;
    }
  });
  crosses.add_to(cross.data), halves.add_to(half.data);
}

// The cotangent on the half has to be symmetric.
STGP_HANDLER(station_products_gradient) {
  const Stations given(call);
  const auto cross = call.argument({kAny, given.count});
  const int64_t stations = cross.shape[0], count = given.count, size = given.size;
  const auto half = call.argument({stations, stations});
  const auto by_weights = call.zeros({given.patterns, size});
  const auto by_white = call.zeros({given.pattern.size, count});
  std::vector<double> by_sums(given.sums.size());
  Totals slopes(kTasks, size);
  given.for_each_pattern(call, kTasks, stations, [&](int64_t segment, int64_t p, const ByStation& found) {
    double* slope = slopes.of(segment);
    for (int64_t i = 0; i < found.count; i++) {
      const double* row = half.data + found.station[i] * stations;
      double total = 0;
      for (int64_t j = 0; j < found.count; j++) total += row[found.station[j]] * found.weight[j];
      total *= given.repeats.data[p];
      for (int64_t c = 0; c < count; c++) {
        const double own = cross.data[found.station[i] * count + c];
        total += own * given.sums[p * count + c];
        by_sums[p * count + c] += own * found.weight[i];
      }
      slope[i] = total;
    }
    for (int64_t slot = 0; slot < size; slot++)
      by_weights.data[p * size + slot] = slope[found.of_slot[slot]];
  });
  for (int64_t row = 0; row < given.pattern.size; row++)
    if (const int64_t p = given.pattern.data[row]; p >= 0)
      std::copy_n(by_sums.data() + p * count, count, by_white.data + row * count);
}

}  // namespace stgp
