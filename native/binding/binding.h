#pragma once

#include <napi.h>

#include <cstddef>
#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <system_error>

#include "queue/queue.h"

// What the files of this folder share. No other folder sees N-API.
namespace qpair::binding {

// A file adds its exports with `const Part kPart(Export);` at namespace scope.
struct Part {
  using Exporter = void (*)(Napi::Env env, Napi::Object exports);
  explicit Part(Exporter exporter) noexcept;

  Exporter exporter;
  const Part* next;
};

// A JavaScript error with an `errno`.
Napi::Error ToError(Napi::Env env, int error, const char* message);

// Runs `body`, and throws what it throws as a JavaScript error. Every entry from JavaScript goes through this.
template <typename Body>
auto Guard(Napi::Env env, const Body& body) {
  try {
    return body();
  } catch (const Napi::Error&) {
    throw;
  } catch (const std::system_error& error) {
    throw ToError(env, error.code().value(), error.what());
  } catch (const std::bad_alloc& error) {
    throw ToError(env, ENOMEM, error.what());
  } catch (const std::exception& error) {
    throw ToError(env, EINVAL, error.what());
  }
}

// Exports a guarded function, which returns a Napi::Value or nothing.
template <typename Function>
void ExportFunction(Napi::Object exports, const char* name, Function function) {
  const auto guarded = [function](const Napi::CallbackInfo& info) {
    return Guard(info.Env(), [&] { return function(info); });
  };
  exports.Set(name, Napi::Function::New(exports.Env(), guarded, name));
}

// These throw unless the value is of the right type and within range.
uint64_t ToInteger(Napi::Value value, uint64_t max = (uint64_t{1} << 53) - 1);
uint32_t ToUint32(Napi::Value value);
int ToDescriptor(Napi::Value value);
bool ToBool(Napi::Value value);
int64_t ToTime(Napi::Value value);
// The bytes of any typed array. They are valid only until JavaScript next runs.
std::span<std::byte> ToBytes(Napi::Value value);
std::span<int32_t> ToInt32s(Napi::Value value);

// An ArrayBuffer over native memory, which holds `owner` for as long as JavaScript can reach that memory.
Napi::ArrayBuffer ShareMemory(Napi::Env env, std::span<std::byte> bytes, std::shared_ptr<void> owner);

// Runs `work` on libuv's thread pool. The promise settles with its number, or with what it throws.
// `work` must own all that it touches. If there is a `finish`, it runs on the calling thread once `work` has succeeded,
// and gives the promise its value.
Napi::Promise RunAsync(Napi::Env env, std::function<double()> work, std::function<Napi::Value(Napi::Env)> finish = {});

// Hands a queue to JavaScript, as a `QueueHandle` (lib/backends/native-queue.ts).
Napi::Object WrapQueue(Napi::Env env, std::unique_ptr<Queue> queue);
// The queue behind an open handle. Use dynamic_cast to reach a particular kind.
Queue& UnwrapQueue(Napi::Value handle);
// Lets this thread's queues drop the arenas that were just retired.
void SweepQueues();
// Has this thread's queues let go of an arena until they next use it, unless they are using it now.
void DetachFromQueues(uint32_t arena_id);

}  // namespace qpair::binding
