#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <string>

#include "system/descriptor.h"

namespace qpair {

uint64_t BlockDeviceSize(int fd);
uint32_t BlockDeviceBlockSize(int fd);

// The inode behind a loop device, in the numbers that stat gives. `device` is 0 unless the inode is a device's node.
struct LoopBacking {
  uint64_t file_system;
  uint64_t inode;
  uint64_t device;
};
static_assert(sizeof(LoopBacking) == 24);

// The kernel stats the backing file, so this can wait for a server.
LoopBacking ReadLoopBacking(const std::string& path);

// How many uevents the kernel has sent, if sysfs says. It costs one pread, on a descriptor that the process keeps.
std::optional<uint64_t> UeventCount();

// Holds a block device exclusively, so that nothing can mount it meanwhile. It fails with EBUSY if the device, a
// partition of it or its parent is in use, in any mount namespace. The threads of this process share one claim.
// This call can wait for the drive, and so can the last holder as it lets go. Neither holds up another device.
std::shared_ptr<Descriptor> ClaimBlockDevice(const std::string& path);

}  // namespace qpair
