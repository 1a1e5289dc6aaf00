// Numbers the distinct separations within conditioning sets, for tables.py.
#include <cmath>

#include "call.h"

namespace stgp {
namespace {

// A hash table of rows of integers, which numbers them as they come.
class Numbering {
 public:
  explicit Numbering(int64_t width) : width_(width), cells_(1024, -1) {}

  int64_t count() const { return count_; }

  int32_t number(const int64_t* key) {
    int32_t& cell = find(key);
    if (cell >= 0) return cell;
    keys_.insert(keys_.end(), key, key + width_);
    cell = count_++;
    if (4 * count_ > int64_t(cells_.size())) {
      cells_.assign(4 * cells_.size(), -1);
      for (int64_t known = 0; known < count_; known++) find(&keys_[known * width_]) = known;
    }
    return count_ - 1;
  }

 private:
  int32_t& find(const int64_t* key) {
    uint64_t hash = 0;
    for (int64_t k = 0; k < width_; k++) {
      hash = (hash ^ uint64_t(key[k])) * 0x9E3779B97F4A7C15u;
      hash ^= hash >> 32;
    }
    for (;; hash++) {
      int32_t& cell = cells_[hash & (cells_.size() - 1)];
      int64_t differs = 0;
      for (int64_t k = 0; cell >= 0 && k < width_; k++)
        differs |= key[k] ^ keys_[cell * width_ + k];
      if (!differs) return cell;
    }
  }

  const int64_t width_;
  int64_t count_ = 0;
  std::vector<int32_t> cells_;
  std::vector<int64_t> keys_;
};

// Counts the ticks in an offset. Only zero gives zero, since a kernel may jump there.
int64_t in_ticks(double offset, double per_tick) {
  const int64_t whole = int64_t(std::fabs(offset) * per_tick + 0.5) + (offset != 0);
  return offset < 0 ? -whole : whole;
}

}  // namespace

// `points` is (count, axes), with time last. `members` is (chunks, size, lanes), and `index` gets
// (chunks, packed triangle, lanes). `separations` gets up to `limit` rows like those of `points`.
// Returns how many it got, or -1 if there are more, or a member is out of range, or memory is
// short.
STGP_EXPORT int64_t stgp_tabulate(const double* points, int64_t count, int64_t axes,
                                  const double* per_tick, const int32_t* members, int64_t chunks,
                                  int64_t size, int64_t lanes, int64_t limit, int32_t* index,
                                  double* separations) try {
  require_in_range(members, chunks * size * lanes, count);
  Numbering numbering(axes);
  std::vector<int64_t> key(axes);
  const int64_t time = axes - 1;
  for (int64_t chunk = 0; chunk < chunks; chunk++, members += size * lanes) {
    for (int64_t j = 0; j < size; j++) {
      for (int64_t i = j; i < size; i++) {
        for (int64_t lane = 0; lane < lanes; lane++) {
          const double* one = points + members[i * lanes + lane] * axes;
          const double* other = points + members[j * lanes + lane] * axes;
          int64_t sign = 0;  // Kernels are even, in space and in time.
          for (int64_t k = 0; k < time; k++) {
            const int64_t ticks = in_ticks(one[k] - other[k], per_tick[k]);
            sign = sign ? sign : (ticks > 0) - (ticks < 0);
            key[k] = sign * ticks;
          }
          key[time] = in_ticks(std::fabs(one[time] - other[time]), per_tick[time]);
          const int64_t known = numbering.count();
          if ((*index++ = numbering.number(key.data())) < known) continue;
          if (known == limit) return -1;
          for (int64_t k = 0; k < time; k++) separations[known * axes + k] = one[k] - other[k];
          separations[known * axes + time] = std::fabs(one[time] - other[time]);
        }
      }
    }
  }
  return numbering.count();
} catch (const std::exception&) {
  return -1;
}

}  // namespace stgp
