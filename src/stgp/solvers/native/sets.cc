// The handlers that factorise conditioning sets. sets.py says what their arrays are.
#include <cstring>
#include <memory>

#include "call.h"

namespace stgp {
namespace {

double* aligned_work(int64_t size) {
  thread_local std::vector<double> work;
  work.resize(std::max<size_t>(work.size(), size + kWidest));
  return aligned(work.data());
}

// Large blocks go back to the system when they are freed, and touching new pages is slow. So a
// thread keeps its block between calls. A very large one lasts only while calls need it.
double* kept_space(size_t size) {
  constexpr size_t kMostKept = 1 << 24;
  thread_local std::vector<double> block;
  if (block.size() < size || block.size() > std::max(size, kMostKept))
    block = std::vector<double>(size);
  return block.data();
}

// A run of chunks, with the table of their covariances. If that has several parts, each serves as
// many of the chunks.
class Slab {
 public:
  explicit Slab(Call& call)
      : table(call.argument({kAny, kAny, kAny})),
        kinds(call.argument<int8_t>({kAny, kAny, kAny})),
        chunks(kinds.shape[0]),
        size(kinds.shape[1]),
        lanes(kinds.shape[2]),
        fields(table.shape[2]),
        index(call.argument<int32_t>({kAny, size * (size + 1) / 2, lanes})),
        members(call.argument<int32_t>({kAny, size, lanes})),
        nugget(call.argument({kAny})),
        jitter(call.argument({})),
        weights(call.argument({kAny, fields})),
        span_(call.argument<int32_t>({2})),
        first(span_.data[0]),
        length(span_.data[1]) {
    require(size > 0 && lanes > 0 && lanes % kWidest == 0, "the chunks have the wrong shape");
    require(index.shape[0] == chunks || index.shape[0] == 1, "the index has the wrong shape");
    require(nugget.size > 0 && (weights.size > 0 || fields == 1), "the noise or weights are empty");
    require(first >= 0 && length > 0 && table.shape[0] > 0 && length % table.shape[0] == 0,
            "the table's parts do not divide the chunks");
    if (nugget.size > 1) needs_points(nugget.size);
    if (weights.size > 0) needs_points(weights.shape[0]);
    while (filled_ > 0 && is_padding(filled_ - 1)) filled_--;
  }

  // Has the members checked against an array with so many rows.
  void needs_points(int64_t count) {
    require(members.shape[0] == chunks, "the sets lack their members");
    points_ = points_ < 0 ? count : std::min(points_, count);
  }

  int64_t used() const { return std::clamp<int64_t>(filled_ - first, 0, length); }
  int64_t slots() const { return size * lanes; }
  int64_t part_size() const { return table.shape[1] * fields; }
  int64_t elements() const { return used() * index.shape[1] * lanes * fields; }

  int64_t segments() const {
    return table.shape[0] > 1 ? table.shape[0] : Totals::segments(elements(), part_size());
  }

  // Runs `visit(segment, number within the slab, chunk, work space)` for every chunk.
  template <class Visit>
  void for_each_chunk(Call& call, int64_t segments, const Values& values, Visit visit) const {
    const int64_t count = table.shape[0] > 1 ? length : used();
    call.share(segments, elements() * (4 + size / 8), [&](int64_t segment) {
      double* work = aligned_work(work_size(size, fields, values.own, values.count));
      const int64_t stop = std::min(used(), boundary(segment + 1, segments, count));
      for (int64_t number = boundary(segment, segments, count); number < stop; number++)
        visit(segment, number, checked_chunk(number), work);
    });
  }

  const Array<const double> table;
  const Array<const int8_t> kinds;
  const int64_t chunks, size, lanes, fields;
  const Array<const int32_t> index, members;
  const Array<const double> nugget, jitter, weights;

 private:
  bool is_padding(int64_t chunk) const {
    const int8_t* own = kinds.data + chunk * slots();
    return own[0] == kEmpty && !std::memcmp(own, own + 1, slots() - 1);
  }

  Chunk checked_chunk(int64_t number) const {
    const int64_t at = first + number, packed = index.shape[1] * lanes;
    const Chunk chunk{size,
                      lanes,
                      fields,
                      table.data + number / (length / table.shape[0]) * part_size(),
                      index.data + at % index.shape[0] * packed,
                      index.data + (at + 1) % index.shape[0] * packed,
                      kinds.data + at * slots(),
                      points_ < 0 ? nullptr : members.data + at * slots(),
                      nugget.data,
                      nugget.size > 1,
                      *jitter.data,
                      weights.size ? weights.data : nullptr};
    require_in_range(chunk.index, packed, table.shape[1]);
    if (chunk.members) require_in_range(chunk.members, slots(), points_);
    return chunk;
  }

  const Array<const int32_t> span_;
  int64_t points_ = -1, filled_ = chunks;

 public:
  const int64_t first, length;
};

// Gathers a slab's gradient. What belongs to points is kept by slot, and added up by one thread.
class Gradients {
 public:
  Gradients(Call& call, const Slab& slab, int64_t points, int64_t count)
      : slab_(slab),
        table_(call.zeros({slab.table.shape[0], slab.table.shape[1], slab.fields})),
        nugget_(call.running_total({slab.nugget.size})),
        jitter_(call.running_total({})),
        weights_(call.running_total({slab.weights.shape[0], slab.fields})),
        columns_(call.running_total({points, count})),
        fields_(weights_.size ? slab.fields : 0),
        count_(count),
        is_kept_(nugget_.size > 1 || fields_ || count),
        by_slot_(kept_space((is_kept_ ? slab.used() : slab.segments()) * stride())),
        tables_(slab.table.shape[0] > 1 ? 0 : slab.segments(), slab.part_size()),
        noises_(slab.segments(), 2) {}

  Gradient of(int64_t segment, int64_t number) {
    double* own =
        table_.shape[0] > 1 ? table_.data + segment * slab_.part_size() : tables_.of(segment);
    double* noise = by_slot_ + (is_kept_ ? number : segment) * stride();
    return {own, noise, noise + slab_.slots(), noise + (1 + fields_) * slab_.slots()};
  }

  void note_noise(int64_t segment, const Chunk& chunk, const Gradient& gradient) {
    double nugget = 0, jitter = 0;
    for (int64_t k = 0; k < slab_.slots(); k++) {
      if (chunk.kinds[k] == kNoisy) nugget += gradient.noise[k];
      if (chunk.kinds[k] == kExact) jitter += gradient.noise[k];
    }
    noises_.of(segment)[0] += nugget, noises_.of(segment)[1] += jitter;
  }

  void finish() {
    double noises[2] = {};
    noises_.add_to(noises);
    tables_.add_to(table_.data);
    *jitter_.data += noises[1];
    if (nugget_.size == 1) *nugget_.data += noises[0];
    for (int64_t number = 0; is_kept_ && number < slab_.used(); number++) {
      const int64_t slots = slab_.slots(), start = (slab_.first + number) * slots;
      const int32_t* members = slab_.members.data + start;
      const double* values = by_slot_ + number * stride();
      for (int64_t k = 0; nugget_.size > 1 && k < slots; k++)
        if (slab_.kinds.data[start + k] == kNoisy) nugget_.data[members[k]] += values[k];
      for (auto [totals, width] : {std::pair(weights_.data, fields_), {columns_.data, count_}}) {
        for (int64_t c = 0; c < width; c++) {
          values += slots;
          for (int64_t k = 0; k < slots; k++) totals[members[k] * width + c] += values[k];
        }
      }
    }
  }

 private:
  int64_t stride() const { return (1 + fields_ + count_) * slab_.slots(); }

  const Slab& slab_;
  const Array<double> table_, nugget_, jitter_, weights_, columns_;
  const int64_t fields_, count_;
  const bool is_kept_;
  double* const by_slot_;
  Totals tables_, noises_;
};

constexpr Values kNoValues{1, 0, nullptr, nullptr};

void gram(Call& call, bool with_gradient) {
  Slab slab(call);
  const auto columns = call.argument({kAny, kAny});
  const auto repeats = call.argument({slab.chunks, slab.lanes});
  const int64_t own = *call.argument<int32_t>({}).data, count = columns.shape[1];
  require(0 < own && own <= slab.size, "a block is larger than its set");
  slab.needs_points(columns.shape[0]);
  const double* cotangent = with_gradient ? call.argument({1 + count * count}).data : nullptr;
  std::unique_ptr<Gradients> gradients;
  if (with_gradient) gradients = std::make_unique<Gradients>(call, slab, columns.shape[0], count);
  const auto result = call.running_total({1 + count * count});
  const int64_t segments = with_gradient ? slab.segments() : kTasks;
  Totals sums(segments, result.size);
  const Values all{own, count, columns.data,
                   repeats.data + std::min(slab.first, slab.chunks) * slab.lanes};
  slab.for_each_chunk(
      call, segments, all, [&](int64_t segment, int64_t number, const Chunk& chunk, double* work) {
        const Values values{own, count, all.columns, all.repeats + number * slab.lanes};
        const Gradient gradient = gradients ? gradients->of(segment, number) : Gradient{};
        loops().gram(chunk, values, work, sums.of(segment), cotangent, gradient);
        if (gradients) gradients->note_noise(segment, chunk, gradient);
      });
  sums.add_to(result.data);
  if (gradients) gradients->finish();
}

}  // namespace

STGP_HANDLER(weights) {
  const Slab slab(call);
  const auto result = call.result({slab.length * slab.lanes, slab.size});
  // The padding's logarithms have to be finite.
  std::fill(result.data + slab.used() * slab.slots(), result.data + result.size, 1.0);
  slab.for_each_chunk(call, kTasks, kNoValues,
                      [&](int64_t, int64_t number, const Chunk& chunk, double* work) {
                        loops().weights(chunk, work, result.data + number * slab.slots());
                      });
}

STGP_HANDLER(weights_gradient) {
  const Slab slab(call);
  const auto cotangent = call.argument({slab.chunks * slab.lanes, slab.size});
  Gradients gradients(call, slab, 0, 0);
  slab.for_each_chunk(call, slab.segments(), kNoValues,
                      [&](int64_t segment, int64_t number, const Chunk& chunk, double* work) {
                        const Gradient gradient = gradients.of(segment, number);
                        loops().weights_gradient(
                            chunk, work, cotangent.data + (slab.first + number) * slab.slots(),
                            gradient);
                        gradients.note_noise(segment, chunk, gradient);
                      });
  gradients.finish();
}

STGP_HANDLER(gram) { gram(call, false); }
STGP_HANDLER(gram_gradient) { gram(call, true); }

}  // namespace stgp
