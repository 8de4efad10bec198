#include "binding/binding.h"
#include "system/device.h"

// `LoopCalls` in lib/backends/file/loops.ts.
namespace qpair::binding {
namespace {

Napi::Value GetLoopBacking(const Napi::CallbackInfo& info) {
  const LoopBacking backing = ReadLoopBacking(info[0].As<Napi::String>());
  Napi::Object result = Napi::Object::New(info.Env());
  result.Set("dev", Napi::BigInt::New(info.Env(), backing.file_system));
  result.Set("ino", Napi::BigInt::New(info.Env(), backing.inode));
  result.Set("rdev", Napi::BigInt::New(info.Env(), backing.device));
  return result;
}

void Export(Napi::Env /*env*/, Napi::Object exports) { ExportFunction(exports, "loopBacking", GetLoopBacking); }

const Part kPart(Export);

}  // namespace
}  // namespace qpair::binding
