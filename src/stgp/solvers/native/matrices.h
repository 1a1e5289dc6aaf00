// The covariance matrices of one vector's worth of sets, and gradients through them.
#pragma once

#include "lanes.h"

namespace stgp {
namespace {

constexpr double kEmptyVariance = 1e150;  // As in covariance.py.

STGP_INLINE V gather(const double* values, const int32_t* index, int64_t step = 1) {
  V found;
  STGP_UNROLLED (lane, W) found[lane] = values[index[lane] * step];
  return found;
}

STGP_INLINE void scatter_add(double* totals, const int32_t* index, V values, int64_t step = 1) {
  STGP_UNROLLED (lane, W) totals[index[lane] * step] += values[lane];
}

// The sets of a chunk from lane `first` on, and their part of the work space.
class Group {
 public:
  Group(const Chunk& chunk, int64_t first, double* work)
      : chunk_(chunk),
        first_(first),
        weights_{reinterpret_cast<V*>(work), row_stride(chunk.size)},
        by_weight_(weights_.from(chunk.fields)),
        matrix(by_weight_.from(chunk.fields)) {}

  const int32_t* members(int64_t slot) const { return chunk_.members + at(slot); }
  int8_t kind(int64_t slot, int lane) const { return chunk_.kinds[at(slot) + lane]; }

  // Writes one value for each slot to an array (size, lanes).
  void store(double* array, int64_t slot, V values) const {
    *reinterpret_cast<V*>(array + at(slot)) = values;
  }

  // Fills the lower triangle of `matrix`.
  void build() const {
    const double* table = chunk_.table;
    const int64_t fields = chunk_.fields;
    const Matrix weights = weights_;
    if (!chunk_.weights) {
      for_each_element([=](int64_t, int64_t, const int32_t* index, V& element) {
        element = gather(table, index);
      });
    } else {
      for (int64_t f = 0; f < fields; f++)
        for (int64_t slot = 0; slot < chunk_.size; slot++)
          weights[f][slot] = gather(chunk_.weights + f, members(slot), fields);
      for_each_element([=](int64_t i, int64_t j, const int32_t* index, V& element) {
        V total{};
        for (int64_t f = 0; f < fields; f++)
          total += weights[f][i] * weights[f][j] * gather(table + f, index, fields);
        element = total;
      });
    }
    for (int64_t slot = 0; slot < chunk_.size; slot++) matrix[slot][slot] += noise(slot);
  }

  // Takes the lower triangle of `matrix` as twice a symmetric cotangent on the covariance.
  void pull_back(const Gradient& gradient) const {
    for (int64_t slot = 0; slot < chunk_.size; slot++)
      store(gradient.noise, slot, matrix[slot][slot] *= 0.5);
    double* totals = gradient.table;
    if (!chunk_.weights) {
      for_each_element([=](int64_t, int64_t, const int32_t* index, V& element) {
        scatter_add(totals, index, element);
      });
      return;
    }
    const double* table = chunk_.table;
    const int64_t fields = chunk_.fields;
    const Matrix weights = weights_, by_weight = by_weight_;
    for (int64_t k = 0; k < fields * by_weight.stride; k++) by_weight.data[k] = V{};
    for_each_element([=](int64_t i, int64_t j, const int32_t* index, V& element) {
      for (int64_t f = 0; f < fields; f++) {
        const V product = element * gather(table + f, index, fields);
        scatter_add(totals + f, index, element * weights[f][i] * weights[f][j], fields);
        by_weight[f][i] += product * weights[f][j];
        by_weight[f][j] += product * weights[f][i];
      }
    });
    for (int64_t f = 0; f < fields; f++)
      for (int64_t slot = 0; slot < chunk_.size; slot++)
        store(gradient.weights, f * chunk_.size + slot, by_weight[f][slot]);
  }

 private:
  int64_t at(int64_t row) const { return row * chunk_.lanes + first_; }

  template <class Visit>
  STGP_INLINE void for_each_element(Visit visit) const {
    const int32_t *index = chunk_.index + first_, *next = chunk_.next + first_;
    const int64_t size = chunk_.size, lanes = chunk_.lanes;
    const Matrix own = matrix;
    for (int64_t j = 0; j < size; j++)
      for (int64_t i = j; i < size; i++, index += lanes, next += lanes) {
        __builtin_prefetch(next, 0, 2);
        visit(i, j, index, own[i][j]);
      }
  }

  V noise(int64_t slot) const {
    V values = chunk_.nugget_by_point ? gather(chunk_.nugget, members(slot)) : V{} + *chunk_.nugget;
    int8_t others = 0;
    STGP_UNROLLED (lane, W) others |= kind(slot, lane);
    if (!others) return values;
    for (int lane = 0; lane < W; lane++)
      if (kind(slot, lane) != kNoisy)
        values[lane] = kind(slot, lane) == kEmpty ? kEmptyVariance : chunk_.jitter;
    return values;
  }

  const Chunk chunk_;
  const int64_t first_;
  const Matrix weights_, by_weight_;

 public:
  const Matrix matrix;  // The rest of the work space follows its rows.
};

}  // namespace
}  // namespace stgp
