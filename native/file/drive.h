#pragma once

#include <cstdint>
#include <deque>

#include "queue/queue.h"

namespace qpair {

struct DriveLimits {
  // The kernel's number for the drive. It is the same on every thread.
  uint64_t number;
  // How many tags a queue may take; 0 for no limit.
  uint32_t tags;
  // A transfer is taken to need a tag for each 2^request_shift bytes.
  uint32_t request_shift;
};

// What one queue has in flight on one drive, on behalf of an event loop.
//
// A submission to a file sleeps once the drive's blk-mq tags are all taken, with or without RWF_NOWAIT, and so would
// stop the event loop for as long as the drive is slow. So the queue keeps count of the tags that its requests may have
// taken, and holds back those that might not get one. They could not have reached the drive any sooner.
struct Drive {
  DriveLimits limits{};
  // The requests in flight, and the tags that they are taken to hold.
  uint32_t admitted = 0;
  uint32_t taken = 0;
  // Flushes and durable writes in flight.
  uint32_t syncs = 0;
  std::deque<Request> held;
  // How many urgent requests have passed the line since another was sent from it, and how many of them are still held.
  uint32_t passes = 0;
  uint32_t passing = 0;
  // When a request last completed, or the first was sent to an idle drive, by the coarse clock.
  int64_t progress_ns = 0;
  // The number of the last submission that found the drive idle.
  uint64_t idle_at = 0;

  uint32_t TagsFor(const Request& request) const {
    return request.data == nullptr || request.length == 0 ? 1 : ((request.length - 1) >> limits.request_shift) + 1;
  }
  bool HasRoomFor(const Request& request) const { return taken == 0 || taken + TagsFor(request) <= limits.tags; }

  // An urgent request goes to the head of the line, but only so many in a row do, so that the others never starve.
  void Hold(const Request& request) {
    constexpr uint32_t kMaxPasses = 8;
    if (held.empty()) passes = 0;
    if (request.Has(kFirst) && passes < kMaxPasses) {
      held.insert(held.begin() + passing++, request);
      passes++;
    } else {
      held.push_back(request);
    }
  }

  Request TakeHeld() {
    const Request request = held.front();
    held.pop_front();
    if (passing > 0) {
      passing--;
    } else {
      passes = 0;
    }
    return request;
  }
};

}  // namespace qpair
