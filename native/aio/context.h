#pragma once

#include <linux/aio_abi.h>

#include <atomic>
#include <cstdint>
#include <utility>
#include <vector>

#include "file/file.h"
#include "queue/queue.h"

namespace qpair::aio {

// One context of Linux AIO. Only one thread may use it. Completions are read from the ring that the kernel maps, so
// that looking for them takes no system call.
class Context {
 public:
  // Takes fewer slots if fs.aio-max-nr leaves few.
  Context();
  Context(const Context&) = delete;
  Context& operator=(const Context&) = delete;
  ~Context();

  // Takes a read, a write or a flush, which the next Look() submits. The context must not be full. Its completion
  // signals the eventfd `event`, unless that is -1.
  void Stage(const Request& request, const File& file, bool may_wait, int event);

  // Submits, and calls `complete(slot, result)` for what has finished or was refused.
  template <typename Complete>
  void Look(const Complete& complete) {
    if (in_flight_ == 0) return;
    if (staged_ > 0) Submit();
    for (const io_event& event : found_) Deliver(event, complete);
    found_.clear();
    const uint32_t tail = std::atomic_ref(ring_->tail).load(std::memory_order_acquire);
    uint32_t head = ring_->head;
    if (head == tail) return;
    for (; head != tail; head = head + 1 == ring_->entries ? 0 : head + 1) Deliver(Events()[head], complete);
    std::atomic_ref(ring_->head).store(head, std::memory_order_release);
  }

  // Sleeps until `count` requests have finished, the time has come or a signal arrives.
  void Wait(uint32_t count, int64_t until_ns);

  bool has_completion() const {
    return !found_.empty() || std::atomic_ref(ring_->tail).load(std::memory_order_acquire) != ring_->head;
  }
  bool full() const { return in_flight_ == slots_; }
  uint32_t in_flight() const { return in_flight_; }
  uint64_t TakeSystemCalls() { return std::exchange(system_calls_, 0); }

 private:
  // The kernel's `struct aio_ring`, which its events follow. The context's id is its address.
  struct Ring {
    uint32_t id, entries, head, tail, magic, compatible_features, incompatible_features, header_bytes;
  };
  static_assert(sizeof(Ring) == 32);

  template <typename Complete>
  void Deliver(const io_event& event, const Complete& complete) {
    in_flight_--;
    complete(static_cast<uint32_t>(event.data), static_cast<int32_t>(event.res));
  }

  const io_event* Events() const { return reinterpret_cast<const io_event*>(ring_ + 1); }
  void Submit();

  Ring* ring_ = nullptr;
  uint32_t slots_;
  uint32_t in_flight_ = 0;
  uint32_t staged_ = 0;
  uint64_t system_calls_ = 0;
  std::vector<iocb> blocks_;
  std::vector<iocb*> pointers_;
  // Results that did not come by the ring: refusals, and what Wait() took from it.
  std::vector<io_event> found_;
};

}  // namespace qpair::aio
