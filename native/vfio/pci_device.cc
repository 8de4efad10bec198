#include "vfio/pci_device.h"

#include <linux/pci_regs.h>
#include <linux/vfio.h>
#include <sys/ioctl.h>

#include <algorithm>
#include <bit>

#include "vfio/container.h"

namespace qpair::vfio {
namespace {

constexpr uint32_t kNvmeClass = 0x010802;
// Each costs a descriptor, and one of the few interrupt vectors that a CPU has.
constexpr uint32_t kMaxVectors = 129;

class VfioDevice final : public PciDevice {
 public:
  explicit VfioDevice(const std::string& pci_address)
      : container_(Container::Of(pci_address)),
        device_(container_->OpenDevice(pci_address)),
        config_(static_cast<off_t>(Region(VFIO_PCI_CONFIG_REGION_INDEX).offset)) {
    uint32_t class_and_revision = 0;
    Check(pread(device_.get(), &class_and_revision, sizeof(class_and_revision), config_ + PCI_CLASS_REVISION), "pread");
    if (class_and_revision >> 8 != kNvmeClass) Fail(EMEDIUMTYPE, "it is not an NVMe controller");
    uint32_t device_and_vendor = 0;
    Check(pread(device_.get(), &device_and_vendor, sizeof(device_and_vendor), config_ + PCI_VENDOR_ID), "pread");
    id_ = std::rotl(device_and_vendor, 16);
    SetCommand(false);
    const vfio_region_info bar = Region(VFIO_PCI_BAR0_REGION_INDEX);
    registers_ = Mapping(bar.size, MAP_SHARED, device_.get(), static_cast<off_t>(bar.offset));
    // A forked child would keep the device open.
    Check(madvise(registers_.data(), registers_.size(), MADV_DONTFORK), "madvise");
    RouteInterrupts();
    Check(Route(VFIO_PCI_REQ_IRQ_INDEX, {&recall_, 1}), "VFIO_DEVICE_SET_IRQS");
  }

  // The mapping holds the device open, and the device must close before its group.
  ~VfioDevice() override { registers_ = Mapping(); }

  Iommu& iommu() override { return *container_; }
  void SetBusMaster(bool on) noexcept override { SetCommand(on); }

 private:
  // Memory decoding stays on: without it, touching a register raises SIGBUS.
  // Only a device that is gone refuses these accesses, and that shows in its registers.
  void SetCommand(bool bus_master) noexcept {
    uint16_t command = 0;
    if (pread(device_.get(), &command, sizeof(command), config_ + PCI_COMMAND) < 0) return;
    command = (command & ~PCI_COMMAND_MASTER) | PCI_COMMAND_MEMORY | (bus_master ? PCI_COMMAND_MASTER : 0);
    // PCIe ordering keeps the completion of a configuration write behind the device's earlier DMA writes. So once this
    // write has turned bus mastering off and returned, no DMA is still on its way to memory.
    [[maybe_unused]] const ssize_t written = pwrite(device_.get(), &command, sizeof(command), config_ + PCI_COMMAND);
  }

  vfio_region_info Region(uint32_t index) const {
    vfio_region_info region{};
    region.argsz = sizeof(region);
    region.index = index;
    Check(ioctl(device_.get(), VFIO_DEVICE_GET_REGION_INFO, &region), "VFIO_DEVICE_GET_REGION_INFO");
    return region;
  }

  // All in one call, since Linux 6.1 cannot add a vector later.
  void RouteInterrupts() {
    vfio_irq_info info{};
    info.argsz = sizeof(info);
    info.index = VFIO_PCI_MSIX_IRQ_INDEX;
    Check(ioctl(device_.get(), VFIO_DEVICE_GET_IRQ_INFO, &info), "VFIO_DEVICE_GET_IRQ_INFO");
    if (info.count == 0) Fail(EOPNOTSUPP, "it has no MSI-X interrupts");
    interrupts_.resize(std::min(info.count, kMaxVectors));
    std::ranges::generate(interrupts_, Descriptor::Event);
    // A positive result is how many vectors the kernel could have given.
    while (const size_t available = Check(Route(info.index, interrupts_), "VFIO_DEVICE_SET_IRQS")) {
      if (available >= interrupts_.size()) Fail(ENOSPC, "VFIO_DEVICE_SET_IRQS");
      interrupts_.resize(available);
    }
  }

  int Route(uint32_t index, std::span<const Descriptor> events) const {
    std::vector<int32_t> words(sizeof(vfio_irq_set) / sizeof(int32_t));
    for (const Descriptor& event : events) words.push_back(event.get());
    auto* set = reinterpret_cast<vfio_irq_set*>(words.data());
    set->argsz = static_cast<uint32_t>(words.size() * sizeof(int32_t));
    set->flags = VFIO_IRQ_SET_DATA_EVENTFD | VFIO_IRQ_SET_ACTION_TRIGGER;
    set->index = index;
    set->count = static_cast<uint32_t>(events.size());
    return ioctl(device_.get(), VFIO_DEVICE_SET_IRQS, set);
  }

  std::shared_ptr<Container> container_;
  Descriptor device_;
  // Where configuration space lies in `device_`.
  off_t config_;
};

}  // namespace

std::shared_ptr<PciDevice> OpenVfioDevice(const std::string& pci_address) {
  return std::make_shared<VfioDevice>(pci_address);
}

}  // namespace qpair::vfio
