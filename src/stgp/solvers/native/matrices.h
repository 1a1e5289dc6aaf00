// The covariance matrices of one vector's worth of sets, and gradients through them.
#pragma once

#include "fields.h"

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
    if (!chunk_.weights) {
      for_each_element([=](int64_t, int64_t, const int32_t* index, V& element) {
        element = gather(table, index);
      });
    } else {
      for_each_element([](int64_t, int64_t, const int32_t*, V& element) { element = V{}; });
      in_pieces<6>(0, chunk_.fields, [&](auto count, int64_t field) {
        for (int lane = 0; lane < W; lane++) add_fields<decltype(count)::value>(field, lane);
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
    in_pieces<6>(0, chunk_.fields, [&](auto count, int64_t field) {
      for (int lane = 0; lane < W; lane++)
        pull_back_fields<decltype(count)::value>(gradient, field, lane);
    });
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

  // With several fields, a vector runs over N of them, and the lanes take turns. A table's entry is
  // then one load or store, where lanes would each need their own.
  template <int N>
  const double* load_weights(int64_t field, int lane) const {
    double* weights = reinterpret_cast<double*>(weights_.data);
    for (int64_t slot = 0; slot < chunk_.size; slot++)
      Fields<N>::at(chunk_.weights + members(slot)[lane] * chunk_.fields + field)
          .write(weights + slot * N);
    return weights;
  }

  template <int N>
  void add_fields(int64_t field, int lane) const {
    const double* weights = load_weights<N>(field, lane);
    const int64_t size = chunk_.size, lanes = chunk_.lanes, fields = chunk_.fields;
    const double* table = chunk_.table + field;
    const int32_t* index = chunk_.index + first_ + lane;
    const Matrix own = matrix;
    for (int64_t j = 0; j < size; j++) {
      const Fields<N> other = Fields<N>::at(weights + j * N);
      for (int64_t i = j; i < size; i++, index += lanes)
        *own.lane(i, j, lane) +=
            (Fields<N>::at(weights + i * N) * other * Fields<N>::at(table + *index * fields)).sum();
    }
  }

  template <int N>
  void pull_back_fields(const Gradient& gradient, int64_t field, int lane) const {
    const double* weights = load_weights<N>(field, lane);
    double* by_weight = reinterpret_cast<double*>(by_weight_.data);
    const int64_t size = chunk_.size, lanes = chunk_.lanes, fields = chunk_.fields;
    const double* table = chunk_.table + field;
    double* totals = gradient.table + field;
    const int32_t* index = chunk_.index + first_ + lane;
    const Matrix own = matrix;
    for (int64_t k = 0; k < size * N; k++) by_weight[k] = 0;
    for (int64_t j = 0; j < size; j++) {
      const Fields<N> other = Fields<N>::at(weights + j * N);
      Fields<N> total{};
      for (int64_t i = j; i < size; i++, index += lanes) {
        const int64_t entry = *index * fields;
        const double element = *own.lane(i, j, lane);
        const Fields<N> value = Fields<N>::at(table + entry),
                        scaled = Fields<N>::at(weights + i * N) * element;
        (scaled * other).add_to(totals + entry);
        (value * other * element).add_to(by_weight + i * N);
        total = total + value * scaled;
      }
      total.add_to(by_weight + j * N);
      STGP_UNROLLED (f, N)
        gradient.weights[at((field + f) * size + j) + lane] = by_weight[j * N + f];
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
