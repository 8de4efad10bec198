#pragma once

#include <sys/types.h>
#include <sys/uio.h>

#include <cstddef>
#include <cstdint>
#include <span>
#include <string>

#include "system/descriptor.h"

namespace qpair {

struct Endpoint {
  // Numeric, IPv4 or IPv6: names are resolved in JavaScript, off this thread.
  std::string address;
  uint16_t port;
};

// A non-blocking TCP socket with Nagle's algorithm off.
class Socket {
 public:
  // Returns before the connection is made. Until then a send moves nothing, and afterwards it reports any failure.
  static Socket Connect(const Endpoint& endpoint);
  static Socket Listen(const Endpoint& endpoint);
  // An empty socket if no peer waits.
  Socket Accept() const;

  // These return the bytes moved, 0 if they would block, or minus an errno. The stream's end is -ECONNRESET.
  ssize_t Send(std::span<std::byte> first, std::span<std::byte> second = {}) const;
  ssize_t Send(std::span<iovec> parts) const;
  ssize_t Receive(std::span<std::byte> into) const;

  // Bytes sent that the peer's kernel has not acknowledged.
  int UnacknowledgedBytes() const;
  // Makes closing reset the connection, so that nothing still queued reaches the peer later.
  void DiscardOnClose() const;
  Endpoint Local() const;
  Endpoint Peer() const;

  int fd() const { return descriptor_.get(); }
  explicit operator bool() const { return static_cast<bool>(descriptor_); }

 private:
  explicit Socket(int fd) : descriptor_(fd) {}
  static Socket Create(int family);

  Descriptor descriptor_;
};

}  // namespace qpair
