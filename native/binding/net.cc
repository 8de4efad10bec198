#include <algorithm>
#include <climits>
#include <optional>
#include <utility>
#include <vector>

#include "binding/binding.h"
#include "memory/arena_lookup.h"
#include "net/bulletin.h"
#include "net/crc32c.h"
#include "net/heartbeat.h"
#include "net/socket_set.h"

// lib/fabrics/sockets.ts declares and documents all of this.
namespace qpair::binding {
namespace {

using Call = const Napi::CallbackInfo&;

// The bytes of the typed array at `info[index]`, between the two arguments after it.
std::span<std::byte> ToRange(Call info, size_t index) {
  const uint64_t start = ToInteger(info[index + 1]);
  const uint64_t end = ToInteger(info[index + 2]);
  const std::span<std::byte> bytes = ToBytes(info[index]);
  if (start > end || end > bytes.size()) Fail(ERANGE, "a range outside its buffer");
  return bytes.subspan(start, end - start);
}

Endpoint ToEndpoint(Call info) {
  if (!info[0].IsString()) Fail(EINVAL, "the address is not a string");
  return {info[0].As<Napi::String>(), static_cast<uint16_t>(ToInteger(info[1], UINT16_MAX))};
}

Napi::Value FromEndpoint(Napi::Env env, const Endpoint& endpoint) {
  Napi::Object object = Napi::Object::New(env);
  object.Set("address", endpoint.address);
  object.Set("port", endpoint.port);
  return object;
}

template <typename Number>
Napi::Value FromNumber(Call info, Number number) {
  return Napi::Number::New(info.Env(), static_cast<double>(number));
}

class Sockets : public Napi::ObjectWrap<Sockets> {
 public:
  explicit Sockets(Call info) : ObjectWrap(info) {
    Guard(info.Env(), [&] { set_.emplace(); });
  }

  static Napi::Function Define(Napi::Env env) {
    return DefineClass(
        env, "Sockets",
        {Method<&Sockets::Fd>("descriptor"), Method<&Sockets::Connect>("connect"), Method<&Sockets::Listen>("listen"),
         Method<&Sockets::Accept>("accept"), Method<&Sockets::Send>("send"), Method<&Sockets::SendParts>("sendParts"),
         Method<&Sockets::Receive>("receive"), Method<&Sockets::Watch>("watch"), Method<&Sockets::Ready>("ready"),
         Method<&Sockets::Local>("local"), Method<&Sockets::Peer>("peer"),
         Method<&Sockets::Unacknowledged>("unacknowledgedBytes"), Method<&Sockets::Remove>("remove"),
         Method<&Sockets::StartHeartbeat>("startHeartbeat"), Method<&Sockets::ReadHeartbeat>("heartbeat"),
         Method<&Sockets::StopHeartbeat>("stopHeartbeat"), Method<&Sockets::Close>("close")});
  }

 private:
  using Body = Napi::Value (Sockets::*)(Call);

  template <Body kBody>
  Napi::Value Guarded(Call info) {
    return Guard(info.Env(), [&] { return (this->*kBody)(info); });
  }

  template <Body kBody>
  static PropertyDescriptor Method(const char* name) {
    return InstanceMethod<&Sockets::Guarded<kBody>>(name);
  }

  SocketSet& Set() {
    if (!set_) Fail(EBADF, "the sockets are closed");
    return *set_;
  }

  const Socket& Named(Call info) { return Set().Get(ToUint32(info[0])); }

  Napi::Value Fd(Call info) { return FromNumber(info, Set().fd()); }
  Napi::Value Connect(Call info) { return FromNumber(info, Set().Add(Socket::Connect(ToEndpoint(info)))); }
  Napi::Value Listen(Call info) { return FromNumber(info, Set().Add(Socket::Listen(ToEndpoint(info)))); }
  Napi::Value Receive(Call info) { return FromNumber(info, Named(info).Receive(ToRange(info, 1))); }
  Napi::Value Local(Call info) { return FromEndpoint(info.Env(), Named(info).Local()); }
  Napi::Value Peer(Call info) { return FromEndpoint(info.Env(), Named(info).Peer()); }
  Napi::Value Unacknowledged(Call info) { return FromNumber(info, Named(info).UnacknowledgedBytes()); }

  Napi::Value Accept(Call info) {
    Socket accepted = Named(info).Accept();
    return FromNumber(info, accepted ? Set().Add(std::move(accepted)) : 0);
  }

  Napi::Value Send(Call info) {
    const std::span<std::byte> second = info.Length() > 4 ? ToRange(info, 4) : std::span<std::byte>();
    return FromNumber(info, Named(info).Send(ToRange(info, 1), second));
  }

  Napi::Value SendParts(Call info) {
    if (!info[3].IsArray()) Fail(EINVAL, "the buffers are not an array");
    const auto list = info[3].As<Napi::Array>();
    // Reading an element can run JavaScript, so every element is read before the address of any memory is.
    std::vector<Napi::Value> elements(std::min<uint32_t>(list.Length(), IOV_MAX));
    for (uint32_t index = 0; index < elements.size(); index++) elements[index] = list.Get(index);
    std::vector<std::span<std::byte>> buffers(elements.size());
    std::ranges::transform(elements, buffers.begin(), ToBytes);

    const std::span<int32_t> parts = ToInt32s(info[1]);
    std::vector<iovec> vectors(ToInteger(info[2], std::min<size_t>(parts.size() / 3, IOV_MAX)));
    ArenaLookup arenas;
    for (size_t index = 0; index < vectors.size(); index++) {
      const int32_t source = parts[3 * index];
      std::span<std::byte> memory;
      if (source >= 0) {
        memory = arenas.Memory(source);
      } else if (std::cmp_less(~source, buffers.size())) {
        memory = buffers[~source];
      }
      const size_t offset = static_cast<uint32_t>(parts[3 * index + 1]);
      const size_t length = static_cast<uint32_t>(parts[3 * index + 2]);
      if (offset + length > memory.size()) Fail(ERANGE, "a part outside its memory");
      vectors[index] = {memory.data() + offset, length};
    }
    return FromNumber(info, Named(info).Send(vectors));
  }

  Napi::Value Watch(Call info) {
    Set().Watch(ToUint32(info[0]), ToUint32(info[1]));
    return {};
  }

  Napi::Value Ready(Call info) {
    const std::span<int32_t> pairs = ToInt32s(info[0]);
    return FromNumber(info, Set().Ready({reinterpret_cast<uint32_t*>(pairs.data()), pairs.size()}));
  }

  Napi::Value Remove(Call info) {
    if (ToBool(info[1])) Named(info).DiscardOnClose();
    Set().Take(ToUint32(info[0]));
    return {};
  }

  Napi::Value StartHeartbeat(Call info) {
    const std::span<std::byte> bytes = ToRange(info, 1);
    std::vector<std::byte> message(bytes.begin(), bytes.end());
    const auto interval_ns = static_cast<int64_t>(ToInteger(info[4]));
    StopHeartbeat(info);
    heartbeat_.emplace(Set().Take(ToUint32(info[0])), std::move(message), interval_ns);
    return {};
  }

  Napi::Value ReadHeartbeat(Call info) {
    const int64_t since_ns = heartbeat_ ? heartbeat_->unanswered_since_ns() : kNever;
    const int error = heartbeat_ ? heartbeat_->error() : 0;
    const int64_t cpu_ns = past_cpu_ns_ + (heartbeat_ ? heartbeat_->cpu_ns() : 0);
    Napi::Object state = Napi::Object::New(info.Env());
    state.Set("silentNs", FromNumber(info, std::max<int64_t>(NowNs() - since_ns, 0)));
    state.Set("errno", error);
    state.Set("answerBytes", FromNumber(info, heartbeat_ ? heartbeat_->answer_bytes() : 0));
    state.Set("messages", FromNumber(info, heartbeat_ ? heartbeat_->messages() : 0));
    state.Set("cpuNs", FromNumber(info, cpu_ns));
    return state;
  }

  Napi::Value StopHeartbeat(Call /*info*/) {
    if (heartbeat_) past_cpu_ns_ += heartbeat_->cpu_ns();
    heartbeat_.reset();
    return {};
  }

  Napi::Value Close(Call info) {
    set_.reset();
    return StopHeartbeat(info);
  }

  std::optional<SocketSet> set_;
  std::optional<Heartbeat> heartbeat_;
  int64_t past_cpu_ns_ = 0;
};

Napi::Value ReadNotices(Call info) {
  Napi::Array list = Napi::Array::New(info.Env());
  for (const auto& [number, text] : Bulletin::Get().Read()) {
    Napi::Array pair = Napi::Array::New(info.Env());
    pair.Set(0U, FromNumber(info, number));
    pair.Set(1U, text);
    list.Set(list.Length(), pair);
  }
  return list;
}

void Export(Napi::Env env, Napi::Object exports) {
  ExportFunction(exports, "postNotice", [](Call info) {
    if (!info[0].IsString()) Fail(EINVAL, "the notice is not a string");
    Bulletin::Get().Post(info[0].As<Napi::String>());
  });
  ExportFunction(exports, "withdrawNotice", [](Call info) { Bulletin::Get().Withdraw(ToInteger(info[0])); });
  ExportFunction(exports, "readNotices", ReadNotices);
  ExportFunction(exports, "noticesVersion", [](Call info) { return FromNumber(info, Bulletin::Get().version()); });
  exports.Set("Sockets", Sockets::Define(env));
  ExportFunction(exports, "crc32c",
                 [](Call info) { return FromNumber(info, static_cast<int32_t>(Crc32c(ToRange(info, 0)))); });
  ExportFunction(exports, "portableCrc32c",
                 [](Call info) { return FromNumber(info, static_cast<int32_t>(PortableCrc32c(ToRange(info, 0)))); });
}

const Part kPart(Export);

}  // namespace
}  // namespace qpair::binding
