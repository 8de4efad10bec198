// A runtime for musl needs GCC's libraries, and those at hand were built for glibc. This has the few names that
// they need and musl lacks. Only the runtime uses those libraries: the add-on needs nothing but musl.
#define _GNU_SOURCE
#include <pthread.h>
#include <sys/auxv.h>
#include <time.h>

// libstdc++ takes no locks unless this exists.
int __pthread_key_create(pthread_key_t* key, void (*destroy)(void*)) { return pthread_key_create(key, destroy); }

unsigned long __getauxval(unsigned long type) { return getauxval(type); }

size_t __strftime_l(char* text, size_t size, const char* format, const struct tm* time, locale_t locale) {
  return strftime_l(text, size, format, time, locale);
}

// libgcc_s has these two only under an old symbol version, which musl's loader ignores. Zeroes claim no CPU feature.
unsigned __cpu_model[4];
int __cpu_indicator_init(void) { return 0; }
