// One call from XLA: its checked arrays, and the threads that share its work.
#pragma once

#include <algorithm>
#include <atomic>
#include <functional>
#include <initializer_list>
#include <stdexcept>
#include <vector>

#include "loops.h"
#include "xla/ffi/api/ffi.h"

namespace stgp {

namespace ffi = xla::ffi;

const Loops& loops();  // Those of the instruction set in use.

inline void require(bool holds, const char* problem) {
  if (!holds) throw std::invalid_argument(problem);
}

constexpr const char* kOutOfRange = "an index of the plan is out of range";

inline void require_in_range(const int32_t* index, int64_t count, int64_t limit) {
  require(loops().in_range(index, count, limit), kOutOfRange);
}

template <class T>
struct Array {
  T* data;
  ffi::Span<const int64_t> shape;
  int64_t size;
};

inline void require_patterns(const Array<const int32_t>& pattern, int64_t count) {
  int32_t largest = -1;  // Negative ones mark padding.
  for (int64_t row = 0; row < pattern.size; row++) largest = std::max(largest, pattern.data[row]);
  require(largest < count, kOutOfRange);
}

constexpr int64_t kTasks = 64;  // For work that has no large totals.
constexpr int64_t kAny = -1;
using Shape = std::initializer_list<int64_t>;

// Arguments and results are taken in order, each with the shape that it has to have.
class Call {
 public:
  Call(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results, bool alone)
      : pool_(pool), arguments_(arguments), results_(results), alone_(alone) {}

  template <class T = double>
  Array<const T> argument(Shape shape) {
    auto found = arguments_.get<ffi::AnyBuffer>(arguments_taken_++);
    require(found.has_value(), "an argument is missing");
    return checked<const T>(found.value(), shape);
  }

  template <class T = double>
  Array<T> result(Shape shape) {
    auto found = results_.get<ffi::AnyBuffer>(results_taken_++);
    require(found.has_value(), "a result is missing");
    return checked<T>(*found.value(), shape);
  }

  Array<double> zeros(Shape shape) {
    const auto array = result(shape);
    std::fill_n(array.data, array.size, 0.0);
    return array;
  }

  // Takes a result that starts as the next argument. XLA may have given them one buffer.
  Array<double> running_total(Shape shape) {
    const auto before = argument(shape);
    const auto after = result(shape);
    require(before.size == after.size, "a total changes its shape");
    if (before.data != after.data) std::copy_n(before.data, before.size, after.data);
    return after;
  }

  // Runs `task(number)` for each number below `tasks`. `steps` is roughly their arithmetic.
  void share(int64_t tasks, int64_t steps, const std::function<void(int64_t)>& task);

 private:
  template <class T>
  static Array<T> checked(ffi::AnyBuffer buffer, Shape shape) {
    constexpr auto type = sizeof(T) == 8 ? ffi::F64 : sizeof(T) == 4 ? ffi::S32 : ffi::S8;
    const auto found = buffer.dimensions();
    auto fits = [](int64_t wanted, int64_t length) { return wanted == kAny || wanted == length; };
    require(buffer.element_type() == type, "an array has the wrong type");
    require(std::equal(shape.begin(), shape.end(), found.begin(), found.end(), fits),
            "an array has the wrong shape");
    return {static_cast<T*>(buffer.untyped_data()), found, int64_t(buffer.element_count())};
  }

  ffi::ThreadPool pool_;
  ffi::RemainingArgs arguments_;
  ffi::RemainingRets results_;
  const bool alone_;
  size_t arguments_taken_ = 0, results_taken_ = 0;
};

// Work is cut into segments by its shape alone. Each adds to totals of its own, and those are
// added up in order, so that a sum is the same for any number of threads.
class Totals {
 public:
  Totals(int64_t segments, int64_t size) : size_(size), values_(segments * stride()) {}

  double* of(int64_t segment) { return values_.data() + segment * stride(); }

  void add_to(double* result) const {
    for (size_t start = 0; start < values_.size(); start += stride())
      for (int64_t k = 0; k < size_; k++) result[k] += values_[start + k];
  }

  // Chooses as many segments as leave the work well above that of adding up their totals.
  static int64_t segments(int64_t steps, int64_t size) {
    int64_t count = 1;
    while (count < 32 && steps >= 4 * count * size) count *= 2;
    return count;
  }

 private:
  int64_t stride() const { return size_ + 8; }  // Segments share no line of the cache.

  int64_t size_;
  std::vector<double> values_;
};

// Skips fewer than kWidest doubles, to the start of a line of the cache.
inline double* aligned(double* data) {
  return data + -reinterpret_cast<uintptr_t>(data) / sizeof(double) % kWidest;
}

// Returns where one of several nearly equal parts of [0, count) begins.
inline int64_t boundary(int64_t part, int64_t parts, int64_t count) { return part * count / parts; }

XLA_FFI_Error* handle(XLA_FFI_CallFrame* frame, void (*body)(Call&));

}  // namespace stgp

// Defines the handler that library.py registers under a name.
#define STGP_HANDLER(name)                                           \
  static void name##_body(Call&);                                    \
  STGP_EXPORT XLA_FFI_Error* stgp_##name(XLA_FFI_CallFrame* frame) { \
    return handle(frame, name##_body);                               \
  }                                                                  \
  static void name##_body(Call& call)
