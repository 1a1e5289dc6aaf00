// A k-d tree that finds the nearest points among those with smaller numbers, for nearest.py.
#include <algorithm>
#include <cmath>
#include <exception>
#include <numeric>
#include <vector>

#include "loops.h"

namespace stgp {
namespace {

// Node k has the children 2k and 2k + 1, which halve its points. The root is node 1.
struct Tree {
  double* points;  // (count, axes)
  int64_t count, axes;
  int32_t* numbers;
  int64_t nodes;
  int32_t* first;  // Each node's smallest number.
  double* boxes;   // (nodes, 2, axes): each node's lowest and highest corner.

  bool is_leaf(int64_t node) const { return 2 * node >= nodes; }

  void grow(int64_t node, int64_t start, int64_t stop) const {
    double *low = boxes + 2 * node * axes, *high = low + axes;
    std::fill_n(low, axes, HUGE_VAL), std::fill_n(high, axes, -HUGE_VAL);
    first[node] = INT32_MAX;
    for (int64_t k = start; k < stop; k++) {
      first[node] = std::min(first[node], numbers[k]);
      for (int64_t a = 0; a < axes; a++) {
        const double value = points[numbers[k] * axes + a];
        low[a] = std::min(low[a], value), high[a] = std::max(high[a], value);
      }
    }
    if (is_leaf(node)) return;
    int64_t longest = 0;
    for (int64_t a = 1; a < axes; a++)
      if (high[a] - low[a] > high[longest] - low[longest]) longest = a;
    const int64_t middle = (start + stop) / 2;
    std::nth_element(numbers + start, numbers + middle, numbers + stop, [&](int32_t i, int32_t j) {
      return points[i * axes + longest] < points[j * axes + longest];
    });
    grow(2 * node, start, middle), grow(2 * node + 1, middle, stop);
  }
};

// Keeps up to twice as many candidates as are wanted, and then drops the farther half.
class Search {
 public:
  Search(const Tree& tree, int64_t wanted) : tree_(tree), wanted_(wanted) {}

  // Leaves the wanted points in `kept`, or all that there are. The last is the farthest.
  void run(const double* target, int64_t limit) {
    target_ = target, limit_ = limit, reach_ = HUGE_VAL;
    kept.clear();
    visit(1, 0, tree_.count, 0);
    trim();
  }

  std::vector<std::pair<double, int32_t>> kept;  // Squared distances and numbers.

 private:
  void trim() {
    if (int64_t(kept.size()) < wanted_) return;
    std::nth_element(kept.begin(), kept.begin() + wanted_ - 1, kept.end());
    kept.resize(wanted_);
    reach_ = kept.back().first;
  }

  double gap(int64_t node) const {
    const double *low = tree_.boxes + 2 * node * tree_.axes, *high = low + tree_.axes;
    double total = 0;
    for (int64_t a = 0; a < tree_.axes; a++) {
      const double outside = std::max({low[a] - target_[a], target_[a] - high[a], 0.0});
      total += outside * outside;
    }
    return total;
  }

  void visit(int64_t node, int64_t start, int64_t stop, double away) {
    if (away > reach_ || tree_.first[node] >= limit_) return;
    if (tree_.is_leaf(node)) {
      for (int64_t k = start; k < stop; k++) {
        double total = 0;
        for (int64_t a = 0; a < tree_.axes; a++) {
          const double offset = tree_.points[k * tree_.axes + a] - target_[a];
          total += offset * offset;
        }
        if (total < reach_ && tree_.numbers[k] < limit_) kept.emplace_back(total, tree_.numbers[k]);
      }
      if (int64_t(kept.size()) >= 2 * wanted_) trim();
      return;
    }
    const int64_t middle = (start + stop) / 2;
    const double left = gap(2 * node), right = gap(2 * node + 1);
    if (left <= right) visit(2 * node, start, middle, left);
    visit(2 * node + 1, middle, stop, right);
    if (left > right) visit(2 * node, start, middle, left);
  }

  const Tree& tree_;
  const int64_t wanted_;
  const double* target_ = nullptr;
  int64_t limit_ = 0;
  double reach_ = 0;
};

}  // namespace

// Fills a tree's arrays, and puts its points in the order of its leaves. Fails with -1.
STGP_EXPORT int64_t stgp_plant(double* points, int64_t count, int64_t axes, int32_t* numbers,
                               int64_t nodes, int32_t* first, double* boxes) try {
  std::iota(numbers, numbers + count, 0);
  Tree{points, count, axes, numbers, nodes, first, boxes}.grow(1, 0, count);
  const std::vector<double> given(points, points + count * axes);
  for (int64_t k = 0; k < count; k++)
    std::copy_n(&given[numbers[k] * axes], axes, points + k * axes);
  return 0;
} catch (const std::exception&) {
  return -1;
}

// Fills `found` (rows, wanted), and clears `tied` in each row whose answer is beyond doubt.
STGP_EXPORT int64_t stgp_nearest(double* points, int64_t count, int64_t axes, int32_t* numbers,
                                 int64_t nodes, int32_t* first, double* boxes,
                                 const double* targets, const int64_t* limits, int64_t rows,
                                 int64_t wanted, int64_t* found, bool* tied) try {
  constexpr double kRounding = 1e-10;
  const Tree tree{points, count, axes, numbers, nodes, first, boxes};
  Search search(tree, wanted + 1);  // One more shows whether the last has a rival.
  for (int64_t row = 0; row < rows; row++, found += wanted) {
    search.run(targets + row * axes, limits[row]);
    const int64_t size = search.kept.size();
    double farthest = 0;
    for (int64_t k = 0; k < wanted; k++) {
      found[k] = k < size ? search.kept[k].second : -1;
      if (k < size) farthest = std::max(farthest, search.kept[k].first);
    }
    tied[row] = size > wanted && search.kept.back().first <= farthest * (1 + kRounding);
  }
  return 0;
} catch (const std::exception&) {
  return -1;
}

}  // namespace stgp
