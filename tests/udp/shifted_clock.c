/* Preloaded into a test, it shifts the clocks and the receive timestamps that this process sees.
 * The machine's clock is not touched. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <time.h>

#define SECOND 1000000000LL
#define MOST_SHIFTS 4096
#define REAL(name) \
    static __typeof__(name) *real; \
    if (!real) real = dlsym(RTLD_NEXT, #name)

static struct { int64_t since, by; } shifts[MOST_SHIFTS];
static int count;
static int64_t monotonic_shift;

static int64_t to_ns(struct timespec time) { return time.tv_sec * SECOND + time.tv_nsec; }
static struct timespec from_ns(int64_t ns) { return (struct timespec){ns / SECOND, ns % SECOND}; }

/* As the clock was set at that moment, so that a queued datagram keeps the stamp that it got. */
static int64_t shifted(int64_t time) {
    int64_t sum = 0;
    for (int i = 0; i < count && shifts[i].since <= time; i++) sum += shifts[i].by;
    return time + sum;
}

/* The same amount for both is time that passes. For the wall clock alone, it is a step. */
void shift_clocks(int64_t wall, int64_t monotonic) {
    REAL(clock_gettime);
    struct timespec now;
    if (count == MOST_SHIFTS) abort();
    real(CLOCK_REALTIME, &now);
    shifts[count].since = to_ns(now);
    shifts[count++].by = wall;
    monotonic_shift += monotonic;
}

void reset_clocks(void) { count = monotonic_shift = 0; }

int clock_gettime(clockid_t clock, struct timespec *time) {
    REAL(clock_gettime);
    int failed = real(clock, time);
    if (!failed && clock == CLOCK_REALTIME) *time = from_ns(shifted(to_ns(*time)));
    if (!failed && clock == CLOCK_MONOTONIC) *time = from_ns(to_ns(*time) + monotonic_shift);
    return failed;
}

static void shift_stamp(struct msghdr *message) {
    struct cmsghdr *control = CMSG_FIRSTHDR(message);
    if (control && control->cmsg_type == SCM_TIMESTAMPNS) {
        struct timespec *fine = (struct timespec *)CMSG_DATA(control);
        *fine = from_ns(shifted(to_ns(*fine)));
    } else if (control && control->cmsg_type == SCM_TIMESTAMP) {
        struct timeval *coarse = (struct timeval *)CMSG_DATA(control);
        int64_t ns = shifted(coarse->tv_sec * SECOND + coarse->tv_usec * 1000LL + 999);
        *coarse = (struct timeval){ns / SECOND, ns % SECOND / 1000};
    }
}

ssize_t recvmsg(int fd, struct msghdr *message, int flags) {
    REAL(recvmsg);
    ssize_t length = real(fd, message, flags);
    if (length >= 0) shift_stamp(message);
    return length;
}

int recvmmsg(int fd, struct mmsghdr *messages, unsigned room, int flags, struct timespec *wait) {
    REAL(recvmmsg);
    int received = real(fd, messages, room, flags, wait);
    for (int i = 0; i < received; i++) shift_stamp(&messages[i].msg_hdr);
    return received;
}
