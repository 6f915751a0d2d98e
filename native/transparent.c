// Where a connection was going before the firewall redirected it.
#include "route.h"

// SO_ORIGINAL_DST and IP6T_SO_ORIGINAL_DST. Their headers are the kernel's, which not every toolchain installs.
enum { ORIGINAL_DESTINATION = 80 };

static napi_value js_original_destination(Call *call) {
  int fd = arg_int(call, 0), family = arg_int(call, 1);
  Bytes out = arg_bytes(call, 2);
  REQUIRE(call, out.length >= sizeof(Endpoint));
  Address address = {0};
  socklen_t size = sizeof address;
  int status = getsockopt(fd, family == 4 ? IPPROTO_IP : IPPROTO_IPV6, ORIGINAL_DESTINATION, &address, &size);
  report_address((Endpoint *)out.data, &address);
  return return_status(call, status);
}

const Export TRANSPARENT_EXPORTS[] = {
    {"originalDestination", js_original_destination},
    {0},
};
