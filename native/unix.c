// Unix datagram sockets, which Node lacks. A name is the bytes of sun_path, so that an abstract one works too.
#include "core.h"

#include <stddef.h>
#include <sys/socket.h>
#include <sys/un.h>

enum { NAME_AT = offsetof(struct sockaddr_un, sun_path), NAME_BYTES = sizeof(struct sockaddr_un) - NAME_AT };

// Returns the size of the address.
static socklen_t arg_name(Call *call, int index, struct sockaddr_un *address) {
  Bytes name = arg_bytes(call, index);
  *address = (struct sockaddr_un){.sun_family = AF_UNIX};
  if (name.length == 0 || name.length > NAME_BYTES) call->bad = true;
  else memcpy(address->sun_path, name.data, name.length);
  return NAME_AT + name.length;
}

static napi_value js_bind_unix(Call *call) {
  struct sockaddr_un address;
  int fd = arg_int(call, 0);
  socklen_t size = arg_name(call, 1, &address);
  REQUIRE(call, true);
  return return_status(call, bind(fd, (struct sockaddr *)&address, size));
}

static napi_value js_send_unix(Call *call) {
  struct sockaddr_un to;
  int fd = arg_int(call, 0);
  socklen_t size = arg_name(call, 1, &to);
  Bytes in = arg_bytes(call, 2);
  REQUIRE(call, true);
  return return_status(call, sendto(fd, in.data, in.length, MSG_NOSIGNAL, (struct sockaddr *)&to, size));
}

static napi_value js_receive_unix(Call *call) {
  int fd = arg_int(call, 0);
  Bytes out = arg_bytes(call, 1), sender = arg_bytes(call, 2);
  REQUIRE(call, sender.length > NAME_BYTES);
  struct sockaddr_un from = {0};
  socklen_t size = sizeof from;
  ssize_t length = recvfrom(fd, out.data, out.length, 0, (struct sockaddr *)&from, &size);
  // The kernel reports 0 for a sender without a name, and counts a terminator beyond a path that fills the field.
  sender.data[0] = size < NAME_AT ? 0 : size > sizeof from ? NAME_BYTES : size - NAME_AT;
  memcpy(sender.data + 1, from.sun_path, NAME_BYTES);
  return return_status(call, length);
}

const Export UNIX_EXPORTS[] = {
    {"bindUnix", js_bind_unix},
    {"sendUnix", js_send_unix},
    {"receiveUnix", js_receive_unix},
    {0},
};
