// The handlers that choose adaptive neighbours. selection.py says what their arrays are.
#include "call.h"

namespace stgp {

// A row's best candidates are kept in order. Most others fail against the last of them.
STGP_HANDLER(most_correlated) {
  const auto correlation = call.argument({kAny});
  const auto entries = call.argument<int32_t>({kAny, kAny});
  const int64_t rows = entries.shape[0], candidates = entries.shape[1];
  const int32_t* offsets = call.argument<int32_t>({rows, candidates}).data;
  const auto chosen = call.result<int32_t>({rows, kAny});
  const int64_t size = chosen.shape[1];
  require(size > 0, "the sets are empty");
  require_in_range(entries.data, entries.size, correlation.size);

  call.share(kTasks, 4 * entries.size, [&](int64_t task) {
    std::vector<double> scores(size);
    for (int64_t row = boundary(task, kTasks, rows); row < boundary(task + 1, kTasks, rows);
         row++) {
      int32_t* best = chosen.data + row * size;
      int64_t held = 0;
      for (int64_t k = row * candidates; k < (row + 1) * candidates; k++) {
        const double score = correlation.data[entries.data[k]];
        if (offsets[k] <= 0 || (held == size && !(score > scores[size - 1]))) continue;
        int64_t slot = held < size ? held++ : size - 1;
        for (; slot > 0 && score > scores[slot - 1]; slot--)
          scores[slot] = scores[slot - 1], best[slot] = best[slot - 1];
        scores[slot] = score, best[slot] = offsets[k];
      }
      std::fill(best + held, best + size, 0);
    }
  });
}

STGP_HANDLER(pair_entries) {
  const auto sites = call.argument<int32_t>({kAny, kAny, kAny});
  const int64_t chunks = sites.shape[0], size = sites.shape[1], lanes = sites.shape[2];
  const int32_t* moments = call.argument<int32_t>({chunks, size, lanes}).data;
  const auto by_sites = call.argument<int32_t>({kAny, kAny});
  const auto by_moments = call.argument<int32_t>({kAny, kAny});
  const auto slots = call.argument<int32_t>({2, kAny});
  const int64_t pairs = slots.shape[1];
  const auto entries = call.result<int32_t>({chunks, pairs, lanes});
  const int64_t places = by_sites.shape[0], times = by_moments.shape[0];
  require(by_sites.shape[1] == places && by_moments.shape[1] == times, "a table is not square");
  require_in_range(sites.data, sites.size, places);
  require_in_range(moments, sites.size, times);
  require_in_range(slots.data, slots.size, size);

  call.share(chunks, 4 * entries.size, [&](int64_t chunk) {
    int32_t* entry = entries.data + chunk * pairs * lanes;
    for (int64_t pair = 0; pair < pairs; pair++) {
      const int64_t one = (chunk * size + slots.data[pair]) * lanes;
      const int64_t other = (chunk * size + slots.data[pairs + pair]) * lanes;
      for (int64_t k = 0; k < lanes; k++)
        *entry++ = int64_t(by_sites.data[sites.data[one + k] * places + sites.data[other + k]]) +
                   by_moments.data[moments[one + k] * times + moments[other + k]];
    }
  });
}

}  // namespace stgp
