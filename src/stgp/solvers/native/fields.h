// Arithmetic on the values of a few fields at once.
#pragma once

#include "lanes.h"

namespace stgp {
namespace {

template <int N>
struct Vector {
  using Type = double;
};

template <>
struct Vector<2> {
  typedef double Type __attribute__((vector_size(16)));
};

template <>
struct Vector<4> {
  typedef double Type __attribute__((vector_size(32)));
};

// N numbers, as a vector of one, two or four, and the rest.
template <int N>
struct Fields {
  static constexpr int kHead = N >= 4 && W >= 4 ? 4 : N >= 2 ? 2 : 1;
  using Head = typename Vector<kHead>::Type;
  Head head;
  Fields<N - kHead> rest;

  STGP_INLINE static Fields at(const double* from) {
    Head head;
    __builtin_memcpy(&head, from, sizeof head);
    return {head, Fields<N - kHead>::at(from + kHead)};
  }
  STGP_INLINE void write(double* to) const {
    __builtin_memcpy(to, &head, sizeof head), rest.write(to + kHead);
  }
  STGP_INLINE void add_to(double* totals) const { (at(totals) + *this).write(totals); }
  STGP_INLINE Fields operator+(Fields other) const {
    return {head + other.head, rest + other.rest};
  }
  STGP_INLINE Fields operator*(Fields other) const {
    return {head * other.head, rest * other.rest};
  }
  STGP_INLINE Fields operator*(double scale) const { return {head * scale, rest * scale}; }
  STGP_INLINE double sum() const {
    if constexpr (kHead == 4) return (head[0] + head[2]) + (head[1] + head[3]) + rest.sum();
    if constexpr (kHead == 2) return head[0] + head[1] + rest.sum();
    if constexpr (kHead == 1) return head;
  }
};

template <>
struct Fields<0> {
  static Fields at(const double*) { return {}; }
  void write(double*) const {}
  Fields operator+(Fields) const { return {}; }
  Fields operator*(Fields) const { return {}; }
  Fields operator*(double) const { return {}; }
  double sum() const { return -0.0; }
};

}  // namespace
}  // namespace stgp
