// The handlers for products with the whitened station indicators. products.py names their arrays.
#include <cmath>

#include "call.h"

namespace stgp {
namespace {

constexpr int64_t kMostDense = 96;  // Stations and half the columns, in `multiply_densely`.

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
        count(white.shape[1]) {
    auto is_padding = [&](int64_t chunk) {
      const double* own = repeats.data + chunk * lanes;
      return std::none_of(own, own + lanes, [](double repeat) { return repeat > 0; });
    };
    while (used > 0 && is_padding(used - 1)) used--;
    require_patterns(pattern, used * lanes);
    first_row_.assign(used * lanes, -1), next_row_.resize(pattern.size);
    for (int64_t row = pattern.size - 1; row >= 0; row--)
      if (const int64_t p = pattern.data[row]; p >= 0)
        next_row_[row] = first_row_[p], first_row_[p] = row;
  }

  // Runs `visit(row)` for a pattern's rows.
  template <class Visit>
  void for_each_row(int64_t p, Visit visit) const {
    for (int64_t row = first_row_[p]; row >= 0; row = next_row_[row]) visit(row);
  }

  // Adds a multiple of the whitened columns' sums over a pattern's rows.
  void add_sums(int64_t p, double scale, double* sums) const {
    if (count >= kWidest && p + 1 < used * lanes)
      for_each_row(p + 1, [&](int64_t row) { fetch(white.data + row * count, count); });
    for_each_row(p, [&](int64_t row) { add_multiple(scale, white.data + row * count, sums); });
  }

  void add_multiple(double scale, const double* from, double* to) const {
    if (count >= kWidest) return loops().add_multiple(scale, from, count, to);
    for (int64_t c = 0; c < count; c++) to[c] += scale * from[c];
  }

  int64_t steps() const { return used * lanes * size * (size / 4 + count); }

  // Runs `visit(pattern, function from a slot to its station)` for a segment's patterns.
  template <class Visit>
  void for_each_pattern(int64_t segment, int64_t segments, Visit visit) const {
    const int64_t stop = boundary(segment + 1, segments, used);
    for (int64_t chunk = boundary(segment, segments, used); chunk < stop; chunk++) {
      const int32_t* own = members.data + chunk * size * lanes;
      require_in_range(own, size * lanes, station.size);
      for (int64_t lane = 0, p = chunk * lanes; lane < lanes; lane++, p++)
        if (repeats.data[p] > 0)
          visit(p, [&](int64_t slot) { return station.data[own[slot * lanes + lane]]; });
    }
  }

  // Runs `visit(segment, pattern, its weights by station, its sums)` for all the patterns.
  template <class Visit>
  void by_station(Call& call, int64_t segments, int64_t stations, Visit visit) const {
    call.share(segments, steps(), [&](int64_t segment) {
      ByStation found(size, stations);
      std::vector<double> sums(count);
      for_each_pattern(segment, segments, [&](int64_t p, auto station_of) {
        found.fill(weights.data + p * size, station_of);
        std::fill(sums.begin(), sums.end(), 0.0), add_sums(p, 1.0, sums.data());
        visit(segment, p, found, sums.data());
      });
    });
  }

  const Array<const int32_t> members;
  const int64_t size, lanes, patterns;
  const Array<const double> weights, repeats;
  const Array<const int32_t> station, pattern;
  const Array<const double> white;
  const int64_t count;
  int64_t used = members.shape[0];  // The chunks before any that are only padding.

 private:
  std::vector<int32_t> first_row_, next_row_;  // Of each pattern, and after each row. -1 is none.
};

// With few stations, it is faster to give each pattern a dense row: its weights by station and
// its sums, scaled so that the rows' Gram matrix holds both products.
void multiply_densely(Call& call, const Stations& given, int64_t stations, double* cross,
                      double* half) {
  constexpr int64_t kBatch = 48;
  const int64_t width = round_up(stations + given.count, kWidest);
  const int64_t segments = Totals::segments(given.used * given.lanes * width / 2, width * width);
  Totals squares(segments, width * width);
  call.share(segments, given.steps(), [&](int64_t segment) {
    std::vector<double> rows(kBatch * width);
    int64_t filled = 0;
    auto flush = [&] {
      loops().subtract_squares(rows.data(), filled, width, squares.of(segment));
      std::fill(rows.begin(), rows.end(), 0.0), filled = 0;
    };
    given.for_each_pattern(segment, segments, [&](int64_t p, auto station_of) {
      double* row = rows.data() + filled * width;
      const double root = std::sqrt(given.repeats.data[p]),
                   *weights = given.weights.data + p * given.size;
      for (int64_t slot = 0; slot < given.size; slot++)
        row[station_of(slot)] += root * weights[slot];
      given.add_sums(p, 1 / root, row + stations);
      if (++filled == kBatch) flush();
    });
    flush();
  });
  std::vector<double> negated(width * width);
  squares.add_to(negated.data());
  for (int64_t i = 0; i < stations; i++) {
    const double* row = &negated[i * width];
    for (int64_t j = i; j < stations; j++) half[i * stations + j] = -row[j] / (j == i ? 2 : 1);
    for (int64_t c = 0; c < given.count; c++) cross[i * given.count + c] = -row[stations + c];
  }
}

}  // namespace

STGP_HANDLER(station_products) {
  const Stations given(call);
  const auto cross = call.zeros({kAny, given.count});
  const int64_t stations = cross.shape[0], count = given.count;
  const auto half = call.zeros({stations, stations});
  require_in_range(given.station.data, given.station.size, stations);
  if (stations + count / 2 <= kMostDense)
    return multiply_densely(call, given, stations, cross.data, half.data);
  const int64_t segments = Totals::segments(given.steps() / 8, half.size + cross.size);
  Totals crosses(segments, cross.size), halves(segments, half.size);
  given.by_station(
      call, segments, stations, [&](int64_t segment, int64_t p, auto& found, const double* sums) {
        const double* weight = found.weight.data();
        const int32_t* station = found.station.data();
        for (int64_t i = 0; i < found.count; i++) {
          given.add_multiple(weight[i], sums, crosses.of(segment) + station[i] * count);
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
  require_in_range(given.station.data, given.station.size, stations);
  const auto by_weights = call.zeros({given.patterns, size});
  const auto by_white = call.zeros({given.pattern.size, count});
  Totals space(kTasks, size + count);
  auto pull_back = [&](int64_t segment, int64_t p, const ByStation& found, const double* sums) {
    double *slope = space.of(segment), *by_sums = slope + size;
    std::fill_n(by_sums, count, 0.0);
    for (int64_t i = 0; i < found.count; i++) {
      const double* row = half.data + found.station[i] * stations;
      double total = 0;
      for (int64_t j = 0; j < found.count; j++) total += row[found.station[j]] * found.weight[j];
      total *= given.repeats.data[p];
      const double* products = cross.data + found.station[i] * count;
      for (int64_t c = 0; c < count; c++) total += products[c] * sums[c];
      given.add_multiple(found.weight[i], products, by_sums);
      slope[i] = total;
    }
    for (int64_t slot = 0; slot < size; slot++)
      by_weights.data[p * size + slot] = slope[found.of_slot[slot]];
    given.for_each_row(
        p, [&](int64_t row) { std::copy_n(by_sums, count, by_white.data + row * count); });
  };
  given.by_station(call, kTasks, stations, pull_back);
}

}  // namespace stgp
