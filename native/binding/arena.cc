#include "memory/arena.h"

#include <cstring>
#include <vector>

#include "binding/binding.h"
#include "memory/copies.h"

namespace qpair::binding {
namespace {

using Tags = std::vector<double>;

// What an arena's JavaScript object and its views share. The arena is null once it is closed.
struct Shared {
  std::shared_ptr<Arena> arena;
  Tags released;
};

// Lives as long as the memory of one ArrayBuffer, wherever that has been transferred.
struct View {
  View(std::shared_ptr<Shared> shared, double tag) : shared(std::move(shared)), tag(tag) {}
  View(const View&) = delete;
  View& operator=(const View&) = delete;
  ~View() {
    if (tag != 0) shared->released.push_back(tag);
  }

  std::shared_ptr<Shared> shared;
  double tag;
};

// `Arena` in lib/base/arena.ts.
class ArenaObject : public Napi::ObjectWrap<ArenaObject> {
 public:
  explicit ArenaObject(const Napi::CallbackInfo& info) : ObjectWrap(info) {
    shared_->arena = Guard(info.Env(), [&] { return Arena::Create(ToInteger(info[0])); });
    info.This().As<Napi::Object>().Set("id", shared_->arena->id());
  }
  ArenaObject(const ArenaObject&) = delete;
  ArenaObject& operator=(const ArenaObject&) = delete;
  ~ArenaObject() override { Retire(); }

  static Napi::Function Define(Napi::Env env) {
    return DefineClass(
        env, "Arena",
        {InstanceMethod<&ArenaObject::MakeView>("view"), InstanceMethod<&ArenaObject::TakeReleased>("takeReleased"),
         InstanceMethod<&ArenaObject::Discard>("discard"), InstanceMethod<&ArenaObject::Close>("close")});
  }

 private:
  Napi::Value MakeView(const Napi::CallbackInfo& info) {
    return Guard(info.Env(), [&] {
      const uint64_t offset = ToInteger(info[0]);
      const uint64_t length = ToInteger(info[1]);
      const auto tag = static_cast<double>(ToInteger(info[2]));
      const auto& arena = shared_->arena;
      if (!arena || !arena->Contains(offset, length)) Fail(EFAULT, "outside the arena");
      return ShareMemory(info.Env(), {arena->data() + offset, length}, std::make_shared<View>(shared_, tag));
    });
  }

  Napi::Value TakeReleased(const Napi::CallbackInfo& info) {
    const Tags tags = std::exchange(shared_->released, {});
    Napi::Array list = Napi::Array::New(info.Env(), tags.size());
    for (uint32_t index = 0; index < tags.size(); index++) list.Set(index, tags[index]);
    return list;
  }

  Napi::Value Discard(const Napi::CallbackInfo& info) {
    return Guard(info.Env(), [&] {
      const auto& arena = shared_->arena;
      if (!arena) Fail(EFAULT, "the arena is closed");
      DetachFromQueues(arena->id());
      return Napi::Boolean::New(info.Env(), Arena::Discard(arena, ToInteger(info[0]), ToInteger(info[1])));
    });
  }

  // Closing also drops the reference that the views share. Their finalizers run only from the event loop, which may be
  // blocked for a long time, and the memory should not wait for that.
  void Close(const Napi::CallbackInfo& /*info*/) {
    Retire();
    shared_->arena.reset();
  }

  void Retire() {
    if (shared_->arena) shared_->arena->Retire();
    SweepQueues();
  }

  std::shared_ptr<Shared> shared_ = std::make_shared<Shared>();
};

template <bool kToArena>
void Copy(const Napi::CallbackInfo& info) {
  const auto arena = Arena::Find(ToUint32(info[0]));
  const uint64_t offset = ToInteger(info[1]);
  const uint64_t start = ToInteger(info[3]);
  const uint64_t length = ToInteger(info[4]);
  const std::span<std::byte> bytes = ToBytes(info[2]);
  if (!arena || !arena->Contains(offset, length) || start + length > bytes.size()) Fail(EFAULT, "a copy out of bounds");
  if (length == 0) return;
  std::byte* inside = arena->data() + offset;
  std::byte* outside = bytes.data() + start;
  std::memmove(kToArena ? inside : outside, kToArena ? outside : inside, length);
}

Napi::Value CopyBetween(const Napi::CallbackInfo& info) {
  const std::span<int32_t> numbers = ToInt32s(info[0]);
  const size_t count = ToInteger(info[1], numbers.size_bytes() / sizeof(ArenaCopy));
  return Napi::Boolean::New(info.Env(), RunCopies({reinterpret_cast<ArenaCopy*>(numbers.data()), count}));
}

void Export(Napi::Env env, Napi::Object exports) {
  exports.Set("Arena", ArenaObject::Define(env));
  ExportFunction(exports, "detach", [](const Napi::CallbackInfo& info) { info[0].As<Napi::ArrayBuffer>().Detach(); });
  ExportFunction(exports, "copyFromArena", Copy<false>);
  ExportFunction(exports, "copyToArena", Copy<true>);
  ExportFunction(exports, "copyBetweenArenas", CopyBetween);
}

const Part kPart(Export);

}  // namespace
}  // namespace qpair::binding
