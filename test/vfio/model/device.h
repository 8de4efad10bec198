#pragma once

#include <cstdint>
#include <map>
#include <mutex>
#include <span>

#include "vfio/pci_device.h"

namespace qpair::vfio {

// The bus under the model of a controller in this folder: registers in plain memory, and DMA that is checked as an
// IOMMU would check it. It is thread-safe.
class ModelDevice final : public PciDevice, private Iommu {
 public:
  enum class Direction : uint8_t { kFromHost, kToHost };

  ModelDevice(size_t register_bytes, uint32_t vectors, uint32_t id);

  Iommu& iommu() override { return *this; }
  void SetBusMaster(bool on) noexcept override;

  // Returns 0, EPERM if the device is not a bus master, or EFAULT if the memory is not mapped.
  int Transfer(Direction direction, uint64_t address, std::span<std::byte> bytes);
  size_t mapping_count();

 private:
  void Install(uint64_t address, std::span<std::byte> memory) override;
  bool Remove(uint64_t address, size_t size) noexcept override;

  std::mutex bus_mutex_;
  bool bus_master_ = false;
  std::map<uint64_t, std::span<std::byte>> mappings_;
};

}  // namespace qpair::vfio
