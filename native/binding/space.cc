#include "system/space.h"

#include <fcntl.h>

#include "binding/binding.h"
#include "system/descriptor.h"

// `SpaceCalls` in lib/backends/file/preallocate.ts.
namespace qpair::binding {
namespace {

using Call = const Napi::CallbackInfo&;

// Runs `work` off the event loop, on its own copy of the descriptor in the call's first argument.
template <typename Work>
Napi::Value OnFile(Call call, Work work) {
  const auto file = std::make_shared<Descriptor>(Descriptor::Duplicate(ToDescriptor(call[0])));
  return RunAsync(call.Env(), [=] { return static_cast<double>(work(file->get())); });
}

void Export(Napi::Env /*env*/, Napi::Object exports) {
  ExportFunction(exports, "freeBytes", [](Call call) {
    return OnFile(call, [with_reserve = ToBool(call[1])](int fd) { return FreeBytes(fd, with_reserve); });
  });
  ExportFunction(exports, "missingBytes", [](Call call) {
    const uint64_t position = ToInteger(call[1]);
    const uint64_t length = ToInteger(call[2]);
    return OnFile(call, [=](int fd) { return MissingBytes(fd, position, length); });
  });
  ExportFunction(exports, "preallocate", [](Call call) {
    const auto position = static_cast<off_t>(ToInteger(call[1]));
    const auto length = static_cast<off_t>(ToInteger(call[2]));
    return OnFile(call, [=](int fd) { return Check(fallocate(fd, 0, position, length), "fallocate"); });
  });
}

const Part kPart(Export);

}  // namespace
}  // namespace qpair::binding
