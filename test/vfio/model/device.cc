#include "device.h"

#include <algorithm>
#include <iterator>

namespace qpair::vfio {

ModelDevice::ModelDevice(size_t register_bytes, uint32_t vectors, uint32_t id) {
  id_ = id;
  registers_ = Mapping(register_bytes, MAP_PRIVATE | MAP_ANONYMOUS);
  interrupts_.resize(vectors);
  std::ranges::generate(interrupts_, Descriptor::Event);
  // A little room below x86's hole for interrupts, so that addresses of both 32 and 64 bits come into use.
  AddRange(0xfed0'0000, 0xfedf'ffff);
  AddRange(uint64_t{1} << 32, (uint64_t{1} << 39) - 1);
}

void ModelDevice::SetBusMaster(bool on) noexcept {
  const std::scoped_lock lock(bus_mutex_);
  bus_master_ = on;
}

int ModelDevice::Transfer(Direction direction, uint64_t address, std::span<std::byte> bytes) {
  const std::scoped_lock lock(bus_mutex_);
  if (!bus_master_) return EPERM;
  const auto next = mappings_.upper_bound(address);
  if (next == mappings_.begin()) return EFAULT;
  const auto& [start, memory] = *std::prev(next);
  if (address - start + bytes.size() > memory.size()) return EFAULT;
  const std::span<std::byte> host = memory.subspan(address - start, bytes.size());
  if (direction == Direction::kToHost) {
    std::ranges::copy(bytes, host.begin());
  } else {
    std::ranges::copy(host, bytes.begin());
  }
  return 0;
}

size_t ModelDevice::mapping_count() {
  const std::scoped_lock lock(bus_mutex_);
  return mappings_.size();
}

void ModelDevice::Install(uint64_t address, std::span<std::byte> memory) {
  const std::scoped_lock lock(bus_mutex_);
  mappings_[address] = memory;
}

bool ModelDevice::Remove(uint64_t address, size_t /*size*/) noexcept {
  const std::scoped_lock lock(bus_mutex_);
  return mappings_.erase(address) == 1;
}

}  // namespace qpair::vfio
