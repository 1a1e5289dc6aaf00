// The handlers for the exact solvers of networks. network/native.py says what their arrays are.
#include <cmath>

#include "call.h"

namespace stgp {
namespace {

// A matrix of zeros for `eliminate`, whose rows start at lines of the cache.
class Square {
 public:
  Square(int64_t rows, int64_t columns)
      : width((round_up(columns, kWidest) / kWidest | 1) * kWidest),
        storage_(rows * width + kWidest),
        data_(aligned(storage_.data())) {}

  double* operator[](int64_t row) const { return data_ + row * width; }

  // Copies the upper triangle between two rows to the lower one.
  void mirror(int64_t first, int64_t last) const {
    for (int64_t i = first; i < last; i++)
      for (int64_t j = first; j < i; j++) (*this)[i][j] = (*this)[j][i];
  }

  const int64_t width;  // An odd number of lines, so that a column's do not collide in the cache.

 private:
  std::vector<double> storage_;
  double* const data_;
};

}  // namespace

// One matrix holds the joint covariance of a time's readings and the state. Its border holds the
// columns less their predictions, and minus the state's mean. Eliminating the readings is then a
// step of the Kalman filter, and subtracts the innovations' Gram matrix from the last corner.
STGP_HANDLER(filter) {
  const auto kept = call.argument({kAny, kAny});
  const int64_t times = kept.shape[0], state = kept.shape[1];
  const auto prior = call.argument({state, state});
  const auto entries = call.argument<int32_t>({times, kAny, kAny});
  const int64_t slots = entries.shape[1], fields = entries.shape[2];
  const double* weights = call.argument({times, slots, fields}).data;
  const double* noise = call.argument({times, slots}).data;
  const auto columns = call.argument({times, slots, kAny});
  const int64_t count = columns.shape[2];
  double* log_root = call.zeros({}).data;
  double* gram = call.result({count, count}).data;
  require_in_range(entries.data, entries.size, state);

  const int64_t top = round_up(slots, kPanel), border = top + state;
  const int64_t size = round_up(border + count, kPanel);
  const Square joint(size, size);
  for (int64_t i = 0; i < state; i++)
    std::copy_n(prior.data + i * state, state, joint[top + i] + top);
  for (int64_t time = 0; time < times; time++) {
    const double* decay = kept.data + time * state;
    for (int64_t i = 0; i < state; i++) {
      double* row = joint[top + i] + top;
      const double *stationary = prior.data + i * state, own = decay[i];
      for (int64_t j = i; j < state; j++)
        row[j] = stationary[j] - own * decay[j] * (stationary[j] - row[j]);
      for (int64_t c = 0; c < count; c++) row[state + c] *= own;
    }
    joint.mirror(top, border);
    std::fill(joint[0], joint[top], 0.0);
    const int32_t* at = entries.data + time * slots * fields;
    const double* weight = weights + time * slots * fields;
    for (int64_t s = 0; s < slots; s++) {
      double* row = joint[s] + top;
      std::copy_n(columns.data + (time * slots + s) * count, count, row + state);
      for (int64_t k = s * fields; k < (s + 1) * fields; k++)
        loops().add_multiple(weight[k], joint[top + at[k]] + top, state + count, row);
      joint[s][s] = noise[time * slots + s];
      for (int64_t other = s; other < slots; other++)
        for (int64_t k = other * fields; k < (other + 1) * fields; k++)
          joint[s][other] += weight[k] * row[at[k]];
    }
    for (int64_t s = slots; s < top; s++) joint[s][s] = 1;
    loops().eliminate(joint[0], top, size, joint.width);
    for (int64_t s = 0; s < slots; s++) *log_root += std::log(joint[s][s]);
  }
  joint.mirror(border, border + count);
  for (int64_t k = 0; k < count * count; k++)
    gram[k] = -joint[border + k / count][border + k % count];
}

// Each step eliminates the first block of [[schur, below', I], [below, diagonal]].
STGP_HANDLER(factor_blocks) {
  const auto diagonal = call.argument({kAny, kAny, kAny});
  const int64_t blocks = diagonal.shape[0], size = diagonal.shape[1], area = size * size;
  require(diagonal.shape[2] == size, "the blocks are not square");
  const double* below = call.argument({blocks, size, size}).data;
  double* schurs = call.result({blocks, size, size}).data;
  double* roots = call.result({blocks, size, size}).data;
  double* factors = call.result({blocks, size, size}).data;
  if (!blocks) return;

  const int64_t half = round_up(size, kPanel);
  const Square pair(2 * half, 3 * half);
  std::copy_n(diagonal.data, area, schurs), std::fill_n(factors, area, 0.0);
  for (int64_t block = 0, now = 0; block < blocks; block++, now += area) {
    const int64_t next = now + area, following = block + 1 < blocks ? size : 0;
    std::fill(pair[0], pair[2 * half], 0.0);
    for (int64_t i = 0; i < half; i++) pair[i][i] = pair[i][2 * half + i] = 1;
    for (int64_t i = 0; i < size; i++) std::copy_n(schurs + now + i * size, size, pair[i]);
    for (int64_t i = 0; i < following; i++) {
      std::copy_n(diagonal.data + next + i * size, size, pair[half + i] + half);
      for (int64_t j = 0; j < size; j++) pair[j][half + i] = below[next + i * size + j];
    }
    loops().eliminate(pair[0], half, 2 * half, pair.width);
    pair.mirror(half, half + size);
    for (int64_t i = 0; i < size; i++)
      for (int64_t j = 0; j < size; j++) roots[now + i * size + j] = pair[j][2 * half + i];
    for (int64_t i = 0; i < following; i++) {
      std::copy_n(pair[half + i] + half, size, schurs + next + i * size);
      for (int64_t j = 0; j < size; j++) factors[next + i * size + j] = pair[j][half + i];
    }
  }
}

}  // namespace stgp
