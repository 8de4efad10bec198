#include "vfio/container.h"

#include <linux/vfio.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <vector>

namespace qpair::vfio {
namespace {

Descriptor OpenNode(const std::string& path) {
  return Descriptor(Check(open(path.c_str(), O_RDWR | O_CLOEXEC), path.c_str()));
}

// The last name in the path that a symbolic link holds.
std::string LinkedName(const std::string& link) {
  std::array<char, PATH_MAX> buffer{};
  Check(readlink(link.c_str(), buffer.data(), buffer.size() - 1), link.c_str());
  const std::string path = buffer.data();
  return path.substr(path.rfind('/') + 1);
}

}  // namespace

std::shared_ptr<Container> Container::Of(const std::string& pci_address) {
  // Never destroyed: a worker may still be running as the process exits.
  static auto& containers = *new std::map<std::string, std::weak_ptr<Container>>;
  const std::string group = LinkedName("/sys/bus/pci/devices/" + pci_address + "/iommu_group");
  auto container = containers[group].lock();
  if (!container) containers[group] = container = std::make_shared<Container>(group);
  return container;
}

// The kernel demands this order.
Container::Container(const std::string& group)
    : container_(OpenNode("/dev/vfio/vfio")), group_(OpenNode("/dev/vfio/" + group)) {
  vfio_group_status status{};
  status.argsz = sizeof(status);
  Check(ioctl(group_.get(), VFIO_GROUP_GET_STATUS, &status), "VFIO_GROUP_GET_STATUS");
  if ((status.flags & VFIO_GROUP_FLAGS_VIABLE) == 0) Fail(EPERM, "its IOMMU group is not viable");
  const int container = container_.get();
  Check(ioctl(group_.get(), VFIO_GROUP_SET_CONTAINER, &container), "VFIO_GROUP_SET_CONTAINER");
  Check(ioctl(container, VFIO_SET_IOMMU, VFIO_TYPE1v2_IOMMU), "VFIO_SET_IOMMU");
  ReadRanges();
}

void Container::ReadRanges() {
  vfio_iommu_type1_info probe{};
  probe.argsz = sizeof(probe);
  Check(ioctl(container_.get(), VFIO_IOMMU_GET_INFO, &probe), "VFIO_IOMMU_GET_INFO");
  std::vector<std::byte> reply(probe.argsz);
  // Older kernels do not align the capabilities in the reply, so each part is copied out.
  const auto read = [&]<typename Part>(size_t offset, Part& part) {
    if (offset + sizeof(part) > reply.size()) Fail(EPROTO, "VFIO_IOMMU_GET_INFO");
    std::copy_n(&reply[offset], sizeof(part), reinterpret_cast<std::byte*>(&part));
  };
  std::copy_n(reinterpret_cast<const std::byte*>(&probe), sizeof(probe), reply.data());
  Check(ioctl(container_.get(), VFIO_IOMMU_GET_INFO, reply.data()), "VFIO_IOMMU_GET_INFO");
  read(0, probe);

  vfio_info_cap_header header{};
  for (size_t offset = probe.cap_offset; offset != 0; offset = header.next) {
    read(offset, header);
    if (header.id != VFIO_IOMMU_TYPE1_INFO_CAP_IOVA_RANGE) continue;
    uint32_t count = 0;
    read(offset + offsetof(vfio_iommu_type1_info_cap_iova_range, nr_iovas), count);
    for (size_t index = 0; index < count; index++) {
      vfio_iova_range range{};
      read(offset + offsetof(vfio_iommu_type1_info_cap_iova_range, iova_ranges) + index * sizeof(range), range);
      AddRange(range.start, range.end);
    }
    return;
  }
  Fail(EOPNOTSUPP, "the kernel does not list the IOMMU's addresses, as Linux 5.4 and later do");
}

Descriptor Container::OpenDevice(const std::string& pci_address) const {
  return Descriptor(
      Check(ioctl(group_.get(), VFIO_GROUP_GET_DEVICE_FD, pci_address.c_str()), "VFIO_GROUP_GET_DEVICE_FD"));
}

void Container::Install(uint64_t address, std::span<std::byte> memory) {
  vfio_iommu_type1_dma_map map{};
  map.argsz = sizeof(map);
  map.flags = VFIO_DMA_MAP_FLAG_READ | VFIO_DMA_MAP_FLAG_WRITE;
  map.vaddr = reinterpret_cast<uintptr_t>(memory.data());
  map.iova = address;
  map.size = memory.size();
  Check(ioctl(container_.get(), VFIO_IOMMU_MAP_DMA, &map), "VFIO_IOMMU_MAP_DMA");
}

bool Container::Remove(uint64_t address, size_t size) noexcept {
  vfio_iommu_type1_dma_unmap unmap{};
  unmap.argsz = sizeof(unmap);
  unmap.iova = address;
  unmap.size = size;
  return ioctl(container_.get(), VFIO_IOMMU_UNMAP_DMA, &unmap) == 0;
}

}  // namespace qpair::vfio
