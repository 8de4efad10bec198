#pragma once

#include <memory>
#include <string>
#include <vector>

#include "system/descriptor.h"
#include "system/mapping.h"
#include "vfio/iommu.h"

namespace qpair::vfio {

// What the driver needs of a PCI function: from VFIO, or from the model that the tests play.
class PciDevice {
 public:
  PciDevice() = default;
  PciDevice(const PciDevice&) = delete;
  PciDevice& operator=(const PciDevice&) = delete;
  virtual ~PciDevice() = default;

  virtual Iommu& iommu() = 0;
  // Once this has returned for `false`, the device reads and writes no memory.
  virtual void SetBusMaster(bool on) noexcept = 0;

  // The vendor's id in the high half, and the device's in the low.
  uint32_t id() const { return id_; }
  const Mapping& registers() const { return registers_; }
  // An eventfd for each MSI-X vector.
  const std::vector<Descriptor>& interrupts() const { return interrupts_; }
  // An eventfd that becomes readable when the kernel wants the device back, as it does to unplug it.
  const Descriptor& recall() const { return recall_; }

 protected:
  uint32_t id_ = 0;
  Mapping registers_;
  std::vector<Descriptor> interrupts_;
  Descriptor recall_ = Descriptor::Event();
};

// Opens an NVMe controller that is bound to vfio-pci. The thread rule is that of Container::Of().
std::shared_ptr<PciDevice> OpenVfioDevice(const std::string& pci_address);

}  // namespace qpair::vfio
