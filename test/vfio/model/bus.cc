#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "binding/binding.h"
#include "device.h"
#include "vfio/controller.h"

// Lets controller.js plug a device in where the driver will find it, and reach the host's memory through it.
namespace qpair::binding {
namespace {

using vfio::ModelDevice;

struct Slots {
  std::mutex mutex;
  std::map<std::string, std::weak_ptr<vfio::PciDevice>> devices;
};

// It is never destroyed, since a worker may still be running as the process exits.
Slots& TheSlots() {
  static auto& slots = *new Slots;
  return slots;
}

std::shared_ptr<vfio::PciDevice> FindPlugged(const std::string& pci_address) {
  const std::scoped_lock lock(TheSlots().mutex);
  return TheSlots().devices[pci_address].lock();
}

[[maybe_unused]] const auto kFinder = vfio::Controller::find_test_device = FindPlugged;

// plugModelDevice(pciAddress, registerBytes, vectors, pciId)
Napi::Object Plug(const Napi::CallbackInfo& info) {
  using Info = const Napi::CallbackInfo&;
  constexpr uint64_t kMaxVectors = 2048;
  const auto device = std::make_shared<ModelDevice>(
      ToUint32(info[1]), static_cast<uint32_t>(ToInteger(info[2], kMaxVectors)), ToUint32(info[3]));
  {
    const std::scoped_lock lock(TheSlots().mutex);
    TheSlots().devices[info[0].As<Napi::String>()] = device;
  }

  // Each takes an address and bytes, and returns an errno or 0.
  const auto transfer = [&device](ModelDevice::Direction direction) {
    return [device, direction](Info call) {
      const uint64_t address = ToInteger(call[0]);
      return Napi::Number::New(call.Env(), device->Transfer(direction, address, ToBytes(call[1])));
    };
  };
  auto bus = Napi::Object::New(info.Env());
  bus.Set("registers", ShareMemory(info.Env(), {device->registers().data(), device->registers().size()}, device));
  ExportFunction(bus, "read", transfer(ModelDevice::Direction::kFromHost));
  ExportFunction(bus, "write", transfer(ModelDevice::Direction::kToHost));
  ExportFunction(bus, "interrupt",
                 [device](Info call) { eventfd_write(device->interrupts().at(ToUint32(call[0])).get(), 1); });
  ExportFunction(bus, "recall", [device](Info /*call*/) { eventfd_write(device->recall().get(), 1); });
  ExportFunction(bus, "mappingCount", [device](Info call) {
    return Napi::Number::New(call.Env(), static_cast<double>(device->mapping_count()));
  });
  return bus;
}

void Export(Napi::Env /*env*/, Napi::Object exports) { ExportFunction(exports, "plugModelDevice", Plug); }

const Part kPart(Export);

}  // namespace
}  // namespace qpair::binding
