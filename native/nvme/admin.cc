#include "nvme/admin.h"

#include <linux/nvme_ioctl.h>
#include <sys/ioctl.h>

#include <cstring>
#include <utility>

#include "system/error.h"

namespace qpair::nvme {
namespace {

constexpr uint8_t kGetLogPage = 0x02;
constexpr uint8_t kIdentify = 0x06;
constexpr uint8_t kSetFeatures = 0x09;
constexpr uint8_t kGetFeatures = 0x0a;
constexpr uint32_t kInterruptCoalescing = 0x08;
constexpr uint32_t kAutonomousPowerStates = 0x0c;
constexpr uint32_t kPowerTableBytes = 256;

}  // namespace

// A controller moves as much as the command implies, whatever length the kernel was told.
uint32_t AdminCommand::DataLength(const Entry& entry) {
  if (entry.opcode == kIdentify) return kDataBytes;
  if (entry.opcode == kGetLogPage) {
    const uint32_t length = ((entry.dword10 >> 16) + 1) * sizeof(uint32_t);
    if (entry.dword11 == 0 && length <= kDataBytes) return length;
  }
  if ((entry.opcode == kGetFeatures || entry.opcode == kSetFeatures) && entry.dword10 == kInterruptCoalescing) return 0;
  if (entry.opcode == kGetFeatures && entry.dword10 == kAutonomousPowerStates) return kPowerTableBytes;
  Fail(EINVAL, "not an admin command that qpair sends");
}

AdminCommand::AdminCommand(int fd, std::span<const std::byte> entry) : device_(Descriptor::Duplicate(fd)) {
  if (entry.size() != sizeof(entry_)) Fail(EINVAL, "not a submission queue entry");
  std::memcpy(&entry_, entry.data(), sizeof(entry_));
  length_ = DataLength(entry_);
}

uint64_t AdminCommand::Run() {
  // The data lives until JavaScript collects it, and must not keep the device open that long.
  const Descriptor device = std::move(device_);
  nvme_admin_cmd command{};
  command.opcode = entry_.opcode;
  command.nsid = entry_.namespace_id;
  command.addr = length_ == 0 ? 0 : reinterpret_cast<uintptr_t>(data_.data());
  command.data_len = length_;
  command.cdw10 = entry_.dword10;
  command.cdw11 = entry_.dword11;
  command.cdw12 = entry_.dword12;
  const int status = Check(ioctl(device.get(), NVME_IOCTL_ADMIN_CMD, &command), "NVME_IOCTL_ADMIN_CMD");
  return (static_cast<uint64_t>(status) << 32) | command.result;
}

uint32_t NamespaceId(int fd) { return static_cast<uint32_t>(Check(ioctl(fd, NVME_IOCTL_ID), "NVME_IOCTL_ID")); }

bool HasPath(int fd) { return ioctl(fd, NVME_IOCTL_ID) >= 0 || errno != EWOULDBLOCK; }

}  // namespace qpair::nvme
