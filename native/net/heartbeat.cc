#include "net/heartbeat.h"

#include <pthread.h>

#include <array>
#include <utility>

namespace qpair {

Heartbeat::Heartbeat(Socket socket, std::vector<std::byte> message, int64_t interval_ns)
    : socket_(std::move(socket)), message_(std::move(message)), interval_ns_(interval_ns), thread_([this] {
        pthread_setname_np(pthread_self(), "qpair-keepalive");
        try {
          error_ = Run();
        } catch (const std::system_error& failure) {
          error_ = failure.code().value();
        }
      }) {}

Heartbeat::~Heartbeat() {
  eventfd_write(stop_.get(), 1);
  thread_.join();
}

int Heartbeat::Run() {
  std::array<std::byte, 512> answer{};
  int64_t due_ns = NowNs() + interval_ns_;
  while (true) {
    cpu_ns_ = ReadClockNs(CLOCK_THREAD_CPUTIME_ID);
    std::array<pollfd, 2> fds{{{stop_.get(), POLLIN, 0}, {socket_.fd(), POLLIN, 0}}};
    WaitReadable(fds, due_ns);
    if (fds[0].revents != 0) return 0;

    const ssize_t received = socket_.Receive(answer);
    if (received < 0) return static_cast<int>(-received);
    answer_bytes_ += received;
    const int64_t now_ns = NowNs();
    if (received > 0 && unanswered_since_ns_.exchange(kNever) != kNever) due_ns = now_ns + interval_ns_;
    if (now_ns < due_ns) continue;

    // One small message at a time always fits the socket's buffer, unless the peer answers without reading.
    messages_++;
    const ssize_t sent = socket_.Send(message_);
    if (sent != std::ssize(message_)) return sent < 0 ? static_cast<int>(-sent) : ENOBUFS;
    unanswered_since_ns_ = now_ns;
    due_ns = kNever;
  }
}

}  // namespace qpair
