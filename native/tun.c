// The TUN device: bare IP packets, one to a read or a write. src/device/tun/device.ts describes the functions.
#include "core.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum { MAX_PACKET_BYTES = 65535 };

static napi_value js_open_tun(Call *call) {
  // Exclusive, so that we never attach to somebody else's device, and ours goes when the descriptor does.
  struct ifreq request = {.ifr_flags = (short)(IFF_TUN | IFF_NO_PI | IFF_TUN_EXCL)};
  Bytes name = arg_bytes(call, 0);
  REQUIRE(call, name.length > 0 && name.length < IFNAMSIZ);
  memcpy(request.ifr_name, name.data, name.length);
  int fd = open("/dev/net/tun", O_RDWR | O_NONBLOCK | O_CLOEXEC);
  if (fd < 0 || ioctl(fd, TUNSETIFF, &request) == 0) return return_status(call, fd);
  int error = errno;
  close(fd);
  return return_int(call, -error);
}

static napi_value js_read_packets(Call *call) {
  int fd = arg_int(call, 0);
  Bytes out = arg_bytes(call, 1), lengths = arg_bytes(call, 2);
  REQUIRE(call, true);
  size_t count = 0;
  for (size_t used = 0; out.length - used >= MAX_PACKET_BYTES && (count + 1) * sizeof(uint16_t) <= lengths.length; count++) {
    ssize_t status = read(fd, out.data + used, MAX_PACKET_BYTES);
    if (status < 0 && count == 0) return return_status(call, status);
    if (status < 0) break;
    uint16_t length = status;
    memcpy(lengths.data + count * sizeof length, &length, sizeof length);
    used += length;
  }
  return return_int(call, count);
}

static napi_value js_write_packet(Call *call) {
  int fd = arg_int(call, 0);
  Bytes in = arg_bytes(call, 1);
  REQUIRE(call, true);
  return return_status(call, write(fd, in.data, in.length));
}

const Export TUN_EXPORTS[] = {
    {"openTun", js_open_tun},
    {"readPackets", js_read_packets},
    {"writePacket", js_write_packet},
    {0},
};
