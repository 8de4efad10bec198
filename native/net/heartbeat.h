#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <thread>
#include <vector>

#include "net/socket.h"
#include "system/clock.h"
#include "system/descriptor.h"

namespace qpair {

// A thread that sends one message over and over, each time an interval after the peer answered the last. It carries on
// while JavaScript's thread is blocked. Any bytes count as an answer, and only their number is kept.
class Heartbeat {
 public:
  Heartbeat(Socket socket, std::vector<std::byte> message, int64_t interval_ns);
  Heartbeat(const Heartbeat&) = delete;
  Heartbeat& operator=(const Heartbeat&) = delete;
  ~Heartbeat();

  // When the message that still awaits its answer left; kNever if none does.
  int64_t unanswered_since_ns() const { return unanswered_since_ns_; }
  // The errno that ended the connection; 0 while it lives.
  int error() const { return error_; }
  // A message is counted before it leaves, so a caller that reads answer_bytes() first never sees an answer too many.
  int64_t messages() const { return messages_; }
  int64_t answer_bytes() const { return answer_bytes_; }
  int64_t cpu_ns() const { return cpu_ns_; }

 private:
  int Run();

  Socket socket_;
  std::vector<std::byte> message_;
  int64_t interval_ns_;
  Descriptor stop_ = Descriptor::Event();
  std::atomic<int64_t> unanswered_since_ns_{kNever};
  std::atomic<int> error_{0};
  std::atomic<int64_t> messages_{0};
  std::atomic<int64_t> answer_bytes_{0};
  std::atomic<int64_t> cpu_ns_{0};
  std::thread thread_;
};

}  // namespace qpair
