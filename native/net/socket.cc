#include "net/socket.h"

#include <linux/sockios.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <array>
#include <memory>

namespace qpair {
namespace {

constexpr int kSocketFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;

auto Parse(const Endpoint& endpoint) {
  addrinfo hints{};
  hints.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV;
  hints.ai_socktype = SOCK_STREAM;
  addrinfo* found = nullptr;
  if (getaddrinfo(endpoint.address.c_str(), std::to_string(endpoint.port).c_str(), &hints, &found) != 0) {
    Fail(EINVAL, "not a numeric address");
  }
  return std::unique_ptr<addrinfo, void (*)(addrinfo*)>(found, freeaddrinfo);
}

Endpoint NameOf(int fd, int (*get_name)(int, sockaddr*, socklen_t*)) {
  sockaddr_storage storage{};
  auto* name = reinterpret_cast<sockaddr*>(&storage);
  socklen_t size = sizeof storage;
  Check(get_name(fd, name, &size), "socket name");
  std::array<char, NI_MAXHOST> address{};
  std::array<char, NI_MAXSERV> port{};
  if (getnameinfo(name, size, address.data(), address.size(), port.data(), port.size(),
                  NI_NUMERICHOST | NI_NUMERICSERV) != 0) {
    Fail(EAFNOSUPPORT, "getnameinfo");
  }
  return {address.data(), static_cast<uint16_t>(std::stoi(port.data()))};
}

void TurnOn(int fd, int level, int option) {
  const int on = 1;
  Check(setsockopt(fd, level, option, &on, sizeof on), "setsockopt");
}

ssize_t Moved(ssize_t result) {
  if (result >= 0) return result;
  return errno == EAGAIN || errno == EINTR ? 0 : -errno;
}

}  // namespace

Socket Socket::Create(int family) {
  Socket created(Check(socket(family, SOCK_STREAM | kSocketFlags, 0), "socket"));
  // An accepted socket inherits this from its listener.
  TurnOn(created.fd(), IPPROTO_TCP, TCP_NODELAY);
  return created;
}

Socket Socket::Connect(const Endpoint& endpoint) {
  const auto info = Parse(endpoint);
  Socket created = Create(info->ai_family);
  if (connect(created.fd(), info->ai_addr, info->ai_addrlen) < 0 && errno != EINPROGRESS) Fail(errno, "connect");
  return created;
}

Socket Socket::Listen(const Endpoint& endpoint) {
  const auto info = Parse(endpoint);
  Socket created = Create(info->ai_family);
  // A restarted target takes its port back while the old connections are in TIME_WAIT.
  TurnOn(created.fd(), SOL_SOCKET, SO_REUSEADDR);
  Check(bind(created.fd(), info->ai_addr, info->ai_addrlen), "bind");
  Check(listen(created.fd(), SOMAXCONN), "listen");
  return created;
}

Socket Socket::Accept() const {
  const int accepted = accept4(fd(), nullptr, nullptr, kSocketFlags);
  if (accepted < 0 && errno != EAGAIN && errno != EINTR && errno != ECONNABORTED) Fail(errno, "accept");
  return Socket(accepted);
}

ssize_t Socket::Send(std::span<std::byte> first, std::span<std::byte> second) const {
  if (second.empty()) return Moved(send(fd(), first.data(), first.size(), MSG_NOSIGNAL));
  std::array<iovec, 2> parts{{{first.data(), first.size()}, {second.data(), second.size()}}};
  return Send(parts);
}

ssize_t Socket::Send(std::span<iovec> parts) const {
  msghdr message{};
  message.msg_iov = parts.data();
  message.msg_iovlen = parts.size();
  return Moved(sendmsg(fd(), &message, MSG_NOSIGNAL));
}

ssize_t Socket::Receive(std::span<std::byte> into) const {
  if (into.empty()) return 0;
  const ssize_t result = recv(fd(), into.data(), into.size(), 0);
  return result == 0 ? -ECONNRESET : Moved(result);
}

int Socket::UnacknowledgedBytes() const {
  int bytes = 0;
  return ioctl(fd(), SIOCOUTQ, &bytes) < 0 ? 0 : bytes;
}

void Socket::DiscardOnClose() const {
  const linger at_once{1, 0};
  Check(setsockopt(fd(), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once), "setsockopt");
}

Endpoint Socket::Local() const { return NameOf(fd(), getsockname); }
Endpoint Socket::Peer() const { return NameOf(fd(), getpeername); }

}  // namespace qpair
