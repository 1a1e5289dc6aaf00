// The library's settings, and how a call reaches its handler and XLA's threads.
#include "call.h"

#include <exception>
#include <memory>
#include <thread>

namespace stgp {
namespace {

constexpr int64_t kStepsPerThread = 100'000;  // Fewer end before another thread has woken up.

std::atomic<const Loops*> chosen_loops{&portable};
std::atomic<int64_t> most_threads{1};
thread_local void (*current_body)(Call&);

// A helper may start after the call has returned, so it holds this, and finds no task left.
struct Queue {
  int64_t tasks;
  const std::function<void(int64_t)>* task;
  std::atomic<int64_t> taken{0}, finished{0};
  std::atomic<bool> failed{false};
  std::exception_ptr failure;

  void work() {
    for (int64_t number; (number = taken++) < tasks; finished++) {
      try {
        if (!failed) (*task)(number);
      } catch (...) {
        if (!failed.exchange(true)) failure = std::current_exception();
      }
    }
  }
};

ffi::Error run(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
               bool alone) {
  try {
    Call call(pool, arguments, results, alone);
    current_body(call);
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "stgp's native core is out of memory");
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(std::string("In stgp's native core, ") + error.what());
  }
}

}  // namespace

const Loops& loops() { return *chosen_loops; }

// The caller works too, and waits only for tasks that have begun. So a busy pool cannot block it.
void Call::share(int64_t tasks, int64_t steps, const std::function<void(int64_t)>& task) {
  const auto queue = std::make_shared<Queue>();
  queue->tasks = tasks, queue->task = &task;
  const int64_t threads = std::min({most_threads.load(), tasks, steps / kStepsPerThread});
  if (!alone_ && threads > 1)
    for (int64_t helper = std::min(threads - 1, pool_.num_threads()); helper > 0; helper--)
      pool_.Schedule([queue] { queue->work(); });
  queue->work();
  while (queue->finished < tasks) std::this_thread::yield();
  if (queue->failed) std::rethrow_exception(queue->failure);
}

XLA_FFI_Error* handle(XLA_FFI_CallFrame* frame, void (*body)(Call&)) {
  static const auto* handler = ffi::Ffi::Bind()
                                   .Ctx<ffi::ThreadPool>()
                                   .RemainingArgs()
                                   .RemainingRets()
                                   .Attr<bool>("alone")
                                   .To(run)
                                   .release();
  current_body = body;
  return handler->Call(frame);
}

STGP_EXPORT const char* stgp_sources() { return STGP_SOURCES; }
STGP_EXPORT int stgp_ffi_major() { return XLA_FFI_API_MAJOR; }
STGP_EXPORT int stgp_ffi_minor() { return XLA_FFI_API_MINOR; }
STGP_EXPORT void stgp_set_threads(int count) { most_threads = count; }

// Uses the best instructions that this CPU has, up to a level: 0 for portable code, 1 for AVX2,
// and 2 for AVX-512. Returns the level that it chose.
STGP_EXPORT int stgp_set_instructions([[maybe_unused]] int most) {
  int level = 0;
  chosen_loops = &portable;
#ifdef STGP_X86
  if (most >= 1 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    level = 1, chosen_loops = &avx2;
  if (most >= 2 && level == 1 && __builtin_cpu_supports(STGP_WIDEST_NEEDS))
    level = 2, chosen_loops = &avx512;
#endif
  return level;
}

}  // namespace stgp
