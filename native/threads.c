// What lets several threads serve one port, and what cleans up after a thread that has died.
#include "core.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

enum { MAX_SEATS = 64 };
// Where IPv4's source address is, and the half of IPv6's /64 that tells subscribers apart.
enum { SOURCE_OFFSET = 12 };

int hold(Core *core, int fd, uint8_t how) {
  if (fd < 0) return fd;
  if ((size_t)fd >= core->held_size) {
    size_t size = 2 * (size_t)fd + 64;
    uint8_t *held = realloc(core->held, size);
    if (!held) return close(fd), errno = ENOMEM, -1;
    memset(held + core->held_size, 0, size - core->held_size);
    core->held = held;
    core->held_size = size;
  }
  core->held[fd] = how;
  return fd;
}

int let_go(Core *core, int fd, bool reset) {
  if (fd >= 0 && (size_t)fd < core->held_size) core->held[fd] = 0;
  if (reset) setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
  return close(fd);
}

// A reset, since a clean end would pass a cut download off as whole. A borrowed socket lives on, options and all.
void let_all_go(Core *core) {
  for (size_t fd = 0; fd < core->held_size; fd++) {
    if (core->held[fd]) let_go(core, fd, core->held[fd] == OWNED);
  }
  free(core->held);
}

static napi_value js_borrow(Call *call) {
  int fd = arg_int(call, 0);
  REQUIRE(call, true);
  return return_status(call, hold(call->core, fcntl(fd, F_DUPFD_CLOEXEC, 0), BORROWED));
}

static napi_value js_deal(Call *call) {
  int fd = arg_int(call, 0), by_source = arg_int(call, 1);
  Bytes seats = arg_bytes(call, 2);
  REQUIRE(call, seats.length > 0 && seats.length <= MAX_SEATS);
  struct sock_filter code[4 + 2 * MAX_SEATS + 1] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, by_source ? SKF_NET_OFF + SOURCE_OFFSET : SKF_AD_OFF + SKF_AD_RANDOM),
      BPF_STMT(BPF_ALU | BPF_MUL | BPF_K, 0x9e3779b1),
      BPF_STMT(BPF_ALU | BPF_RSH | BPF_K, 16),
      BPF_STMT(BPF_ALU | BPF_MOD | BPF_K, seats.length),
  };
  unsigned short length = 4;
  for (size_t i = 0; i < seats.length; i++) {
    code[length++] = (struct sock_filter)BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, i, 0, 1);
    code[length++] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, seats.data[i]);
  }
  code[length++] = (struct sock_filter)BPF_STMT(BPF_RET | BPF_K, 0);
  struct sock_fprog program = {length, code};
  return return_status(call, setsockopt(fd, SOL_SOCKET, SO_ATTACH_REUSEPORT_CBPF, &program, sizeof program));
}

const Export THREAD_EXPORTS[] = {{"borrow", js_borrow}, {"deal", js_deal}, {0}};
