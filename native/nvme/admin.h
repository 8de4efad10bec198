#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <span>

#include "system/descriptor.h"

namespace qpair::nvme {

// One admin command through the kernel's driver. It owns its descriptor and its data, so any thread may run it.
class AdminCommand {
 public:
  static constexpr size_t kDataBytes = 4096;

  // `entry` is a submission queue entry. Only commands that cannot overrun the data or harm the medium are taken.
  AdminCommand(int fd, std::span<const std::byte> entry);

  // Call it once. Returns the status above bit 32, and the result below it.
  uint64_t Run();

  std::span<std::byte> data() { return data_; }

 private:
  struct Entry {
    uint8_t opcode;
    uint8_t flags;
    uint16_t id;
    uint32_t namespace_id;
    std::array<uint32_t, 8> pointers;
    uint32_t dword10;
    uint32_t dword11;
    uint32_t dword12;
    std::array<uint32_t, 3> rest;
  };
  static_assert(sizeof(Entry) == 64);

  static uint32_t DataLength(const Entry& entry);

  Descriptor device_;
  Entry entry_{};
  uint32_t length_ = 0;
  std::array<std::byte, kDataBytes> data_{};
};

uint32_t NamespaceId(int fd);

// False while a multipath namespace has no controller that takes commands. It never waits.
bool HasPath(int fd);

}  // namespace qpair::nvme
