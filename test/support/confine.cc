// confine [no-uring] [no-aio] [memlock=BYTES] -- COMMAND...: runs a command under the limits of a container.
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <cerrno>
#include <cstddef>
#include <cstdio>
#include <cstdlib>
#include <iterator>
#include <string_view>

namespace {

constexpr unsigned kUringSetup = 425;

bool Block(unsigned call) {
  sock_filter steps[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  const sock_fprog program{std::size(steps), steps};
  return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
}

bool LimitLockedMemory(rlim_t bytes) {
  // This fails for an ordinary user, who lacks the capability anyway.
  prctl(PR_CAPBSET_DROP, CAP_IPC_LOCK, 0, 0, 0);
  const rlimit limit{bytes, bytes};
  return setrlimit(RLIMIT_MEMLOCK, &limit) == 0;
}

bool Apply(std::string_view limit) {
  constexpr std::string_view kMemlock = "memlock=";
  if (limit == "no-uring") return Block(kUringSetup);
  if (limit == "no-aio") return Block(SYS_io_setup);
  if (limit.starts_with(kMemlock)) return LimitLockedMemory(std::strtoull(&limit[kMemlock.size()], nullptr, 10));
  errno = EINVAL;
  return false;
}

}  // namespace

int main(int /*count*/, char** words) {
  for (words++; std::string_view(*words) != "--"; words++) {
    if (Apply(*words)) continue;
    std::perror(*words);
    return 1;
  }
  execvp(words[1], words + 1);
  std::perror(words[1]);
  return 1;
}
