#pragma once

#include "queue/queue.h"

namespace qpair {

// Completes each request at once and moves no data, so it measures only the cost of the call from JavaScript to C++ and
// of checking the requests.
class NullQueue final : public Queue {
 public:
  using Queue::Queue;

 private:
  void Stage(const Request& request) override { Complete(request.slot, static_cast<int32_t>(request.length)); }
  void Exchange(const Wait& /*wait*/) override {}
  int PrepareSleep(const Wait& /*wait*/) override { return kNoDescriptor; }
};

}  // namespace qpair
