// The handlers for the exact solvers of networks. network/native.py says what their arrays are.
#include <cmath>

#include "square.h"

namespace stgp {
namespace {

// The rows of a banded Cholesky factor R. Each starts at its own block, and spans the next too.
class Band {
 public:
  // The result starts as the vector, with a block of zeros after it.
  explicit Band(Call& call) : rows_(call.argument({kAny, kAny, kAny})), size_(rows_.shape[1]) {
    require(rows_.shape[2] == 2 * size_, "the factor's rows are not two blocks long");
    count = rows_.shape[0] * size_;
    const double* given = call.argument({count}).data;
    std::copy_n(given, count, vector = call.zeros({count + size_}).data);
  }

  double diagonal(int64_t row) const { return *from_diagonal(row); }

  // Multiplies the entries to the right of a row's diagonal by the vector.
  double product(int64_t row) const {
    return dot(from_diagonal(row) + 1, vector + row + 1, reach(row));
  }

  // Adds a multiple of those entries to the vector.
  void add(int64_t row, double multiple) const {
    loops().add_multiple(multiple, from_diagonal(row) + 1, reach(row), vector + row + 1);
  }

  void multiply_transposed() const {
    for (int64_t row = count - 1; row >= 0; row--) {
      add(row, vector[row]);
      vector[row] *= diagonal(row);
    }
  }

  int64_t count;
  double* vector;

 private:
  const double* from_diagonal(int64_t row) const {
    return rows_.data + row * 2 * size_ + row % size_;
  }
  int64_t reach(int64_t row) const { return 2 * size_ - row % size_ - 1; }

  const Array<const double> rows_;
  const int64_t size_;
};

}  // namespace

// One matrix holds the joint covariance of a time's readings and the state. Its border holds the
// columns less their predictions, and minus the state's mean. Eliminating the readings is then a
// step of the Kalman filter, and subtracts the innovations' Gram matrix from the last corner.
// With room for them, it keeps each step's top rows, with an identity after them, and its state.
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
  const auto solved = call.result({kAny, slots, state + count + slots});
  const bool keeps = solved.shape[0] == times;
  require(keeps || !solved.shape[0], "there is room for only some of the steps");
  double* filtered = call.result({solved.shape[0], state, state + count}).data;
  require_in_range(entries.data, entries.size, state);

  const int64_t top = round_up(slots, kPanel), border = top + state;
  const int64_t size = round_up(border + count, kPanel);
  const Square joint(size, size + keeps * slots);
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
    for (int64_t s = 0; keeps && s < slots; s++) joint[s][size + s] = 1;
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
    if (!keeps) continue;
    for (int64_t s = 0; s < slots; s++) {
      double* row = solved.data + (time * slots + s) * solved.shape[2];
      std::copy_n(joint[s] + size, slots, std::copy_n(joint[s] + top, state + count, row));
    }
    joint.mirror(top, border);
    for (int64_t i = 0; i < state; i++)
      filtered = std::copy_n(joint[top + i] + top, state + count, filtered);
  }
  joint.negated_corner(border, count, gram);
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

// The terms are first added up where the factor will be, in the cells of a BandedPlan. Each step
// then eliminates one block, with the next and the columns as its border.
STGP_HANDLER(factor_band) {
  const auto terms = call.argument({kAny});
  const auto cell = call.argument<int32_t>({terms.size});
  const auto position = call.argument<int32_t>({kAny});
  const double* noise = call.argument({position.size}).data;
  const auto columns = call.argument({position.size, kAny});
  const auto factor = call.zeros({kAny, kAny, kAny});
  const int64_t blocks = factor.shape[0], size = factor.shape[1], count = columns.shape[1];
  require(factor.shape[2] == 2 * size, "the factor's rows are not two blocks long");
  double* log_root = call.zeros({}).data;
  double* gram = call.result({count, count}).data;
  require_in_range(cell.data, cell.size, factor.size);
  require_in_range(position.data, position.size, blocks * size);

  for (int64_t k = 0; k < terms.size; k++) factor.data[cell.data[k]] += terms.data[k];
  std::vector<int64_t> reading(blocks * size, -1);
  for (int64_t k = 0; k < position.size; k++) reading[position.data[k]] = k;
  const int64_t half = round_up(size, kPanel), border = 2 * half, area = size * size;
  const int64_t whole = border + round_up(count, kPanel);
  const Square joint(whole, whole);
  for (int64_t block = -1; block < blocks; block++) {
    std::fill(joint[0], joint[half], 0.0);
    for (int64_t i = 0; i < half; i++) {
      joint[i][i] = 1;
      if (block < 0 || i >= size) continue;
      std::copy(joint[half + i] + half + i, joint[half + i] + half + size, joint[i] + i);
      std::copy_n(joint[half + i] + border, count, joint[i] + border);
    }
    std::fill(joint[half], joint[border], 0.0);
    for (int64_t j = 0; j < size && block + 1 < blocks; j++) {
      const double* lower = factor.data + 2 * (block + 1) * area + j * size;
      const int64_t own = reading[(block + 1) * size + j];
      for (int64_t i = 0; i < size; i++) joint[i][half + j] = lower[area + i];
      for (int64_t i = 0; i < j; i++) joint[half + i][half + j] = lower[i];
      joint[half + j][half + j] = 2 * lower[j] + (own < 0 ? 1 : noise[own]);
      if (own >= 0) std::copy_n(columns.data + own * count, count, joint[half + j] + border);
    }
    if (block < 0) continue;
    loops().eliminate(joint[0], half, whole, joint.width);
    for (int64_t i = 0; i < size; i++) {
      double* row = factor.data + 2 * (block * area + i * size);
      std::copy(joint[i] + i, joint[i] + size, row + i);
      std::copy_n(joint[i] + half, size, row + size);
      *log_root += std::log(joint[i][i]);
    }
  }
  joint.negated_corner(border, count, gram);
}

STGP_HANDLER(solve_band) {
  const Band band(call);
  for (int64_t row = 0; row < band.count; row++)
    band.add(row, -(band.vector[row] /= band.diagonal(row)));
  for (int64_t row = band.count - 1; row >= 0; row--)
    band.vector[row] = (band.vector[row] - band.product(row)) / band.diagonal(row);
}

STGP_HANDLER(color_band) { Band(call).multiply_transposed(); }

STGP_HANDLER(multiply_band) {
  const Band band(call);
  for (int64_t row = 0; row < band.count; row++)
    band.vector[row] = band.diagonal(row) * band.vector[row] + band.product(row);
  band.multiply_transposed();
}

}  // namespace stgp
