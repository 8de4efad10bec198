#pragma once

#include <fcntl.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include <utility>

#include "system/error.h"

namespace qpair {

// Owns a file descriptor.
class Descriptor {
 public:
  Descriptor() = default;
  explicit Descriptor(int fd) : fd_(fd) {}
  Descriptor(Descriptor&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~Descriptor() {
    if (fd_ >= 0) close(fd_);
  }

  // Node closes a terminated worker's descriptors without asking, so native code works on its own copy.
  static Descriptor Duplicate(int fd) { return Descriptor(Check(fcntl(fd, F_DUPFD_CLOEXEC, 0), "dup")); }
  static Descriptor Event() { return Descriptor(Check(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "eventfd")); }

  // Reports the failure of a write-back that closing waits for, as on NFS.
  void Close() {
    if (close(Release()) != 0 && errno != EINTR) Fail(errno, "close");
  }

  // The caller then owns it.
  int Release() { return std::exchange(fd_, -1); }

  int get() const { return fd_; }
  explicit operator bool() const { return fd_ >= 0; }

 private:
  int fd_ = -1;
};

// Makes an eventfd unreadable again.
inline void ClearEvent(int fd) {
  eventfd_t signals = 0;
  eventfd_read(fd, &signals);
}

}  // namespace qpair
