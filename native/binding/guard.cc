#include <mutex>

#include "binding/binding.h"
#include "system/device.h"

// `GuardCalls` in lib/backends/guard/calls.ts.
namespace qpair::binding {
namespace {

using Call = const Napi::CallbackInfo&;

// One share in a device's claim. Taking it and releasing it can both wait for the drive, so they run on the thread
// pool. A terminated worker releases nothing, and its share goes as Node finalizes the handle, after the event loop has
// ended.
class Share {
 public:
  void Take(const std::string& path) {
    const std::lock_guard lock(mutex_);
    if (!released_) claim_ = ClaimBlockDevice(path);
  }

  void Release() {
    const std::lock_guard lock(mutex_);
    released_ = true;
    claim_.reset();
  }

 private:
  std::mutex mutex_;
  std::shared_ptr<Descriptor> claim_;
  bool released_ = false;
};

Napi::Value ClaimDevice(Call call) {
  const std::string path = call[0].As<Napi::String>();
  const auto share = std::make_shared<Share>();
  Napi::Object handle = Napi::Object::New(call.Env());
  ExportFunction(handle, "release", [share](Call releasing) {
    return RunAsync(releasing.Env(), [share] {
      share->Release();
      return 0.0;
    });
  });
  const auto take = [share, path] {
    share->Take(path);
    return 0.0;
  };
  handle.Set("taken", RunAsync(call.Env(), take));
  return handle;
}

// The answer crosses in memory, since a double cannot hold every inode number.
Napi::Value GetLoopBacking(Call call) {
  const std::string path = call[0].As<Napi::String>();
  const auto backing = std::make_shared<LoopBacking>();
  const auto read = [backing, path] {
    *backing = ReadLoopBacking(path);
    return 0.0;
  };
  Napi::Object asking = Napi::Object::New(call.Env());
  asking.Set("numbers", ShareMemory(call.Env(), std::as_writable_bytes(std::span(backing.get(), 1)), backing));
  asking.Set("answered", RunAsync(call.Env(), read));
  return asking;
}

Napi::Value CountUevents(Call call) {
  const std::optional<uint64_t> count = UeventCount();
  return count ? Napi::Number::New(call.Env(), static_cast<double>(*count)) : call.Env().Undefined();
}

void Export(Napi::Env /*env*/, Napi::Object exports) {
  ExportFunction(exports, "claimDevice", ClaimDevice);
  ExportFunction(exports, "loopBacking", GetLoopBacking);
  ExportFunction(exports, "ueventCount", CountUevents);
}

const Part kPart(Export);

}  // namespace
}  // namespace qpair::binding
