// Non-blocking socket calls, one system call each. A failure is returned as a negative errno.
#include "route.h"

#include <arpa/inet.h>
#include <errno.h>
#include <net/if.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { DATAGRAM_SLOT_BYTES = 65536, MAX_BATCH = 32, PROTOCOL_MPTCP = 262 };

typedef struct {
  Endpoint from, local;
  uint8_t length[2];
} Received;

// In the order of OPTIONS in src/net/sockets/calls.ts. The numbers differ between processors.
static const int OPTIONS[][2] = {
    {SOL_SOCKET, SO_REUSEADDR},  {SOL_SOCKET, SO_KEEPALIVE},       {SOL_SOCKET, SO_RCVBUF},
    {SOL_SOCKET, SO_SNDBUF},     {IPPROTO_TCP, TCP_NODELAY},       {IPPROTO_TCP, TCP_KEEPIDLE},
    {IPPROTO_IPV6, IPV6_V6ONLY}, {IPPROTO_IPV6, IPV6_RECVPKTINFO}, {IPPROTO_IP, IP_PKTINFO},
    {IPPROTO_TCP, TCP_QUICKACK}, {SOL_SOCKET, SO_MARK},            {IPPROTO_TCP, TCP_FASTOPEN},
    {IPPROTO_TCP, TCP_FASTOPEN_CONNECT}, {IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT}, {IPPROTO_TCP, TCP_NOTSENT_LOWAT},
    {SOL_SOCKET, SO_RCVLOWAT},
    {SOL_SOCKET, SO_TIMESTAMPNS},
    {IPPROTO_IP, IP_TRANSPARENT}, {IPPROTO_IPV6, IPV6_TRANSPARENT}, {IPPROTO_IP, IP_RECVORIGDSTADDR},
    {IPPROTO_IPV6, IPV6_RECVORIGDSTADDR}, {IPPROTO_IPV6, IPV6_CHECKSUM}, {SOL_SOCKET, SO_REUSEPORT},
    {IPPROTO_UDP, UDP_SEGMENT},
};

napi_value return_status(Call *call, ssize_t status) { return return_int(call, status < 0 ? -errno : status); }

static void map_ipv4(uint8_t out[16], const void *ip) {
  memcpy(out, (uint8_t[12]){[10] = 0xff, 0xff}, 12);
  memmove(out + 12, ip, 4);
}

void report_address(Endpoint *out, const Address *address) {
  bool v4 = address->any.sa_family == AF_INET;
  if (v4) map_ipv4(out->ip, &address->v4.sin_addr);
  else memcpy(out->ip, &address->v6.sin6_addr, 16);
  memcpy(out->port, v4 ? &address->v4.sin_port : &address->v6.sin6_port, 2);
}

// False unless `host` is an IP address that a socket of `family`, 4 or 6, can use.
static bool parse_ip(int family, const char *host, void *out) {
  if (strchr(host, ':')) return family == 6 && inet_pton(AF_INET6, host, out) == 1;
  uint8_t ip[4];
  if (inet_pton(AF_INET, host, ip) != 1) return false;
  if (family == 6) map_ipv4(out, ip);
  else memcpy(out, ip, sizeof ip);
  return true;
}

// Reads the arguments (fd, family, host, port). Returns the size of the address, or 0, which the kernel refuses.
static socklen_t arg_address(Call *call, Address *address) {
  char host[256 + 2];
  int family = arg_int(call, 1), port = arg_int(call, 3);
  arg_text(call, 2, host, sizeof host);
  memset(address, 0, sizeof *address);
  if (family == 4) {
    address->v4 = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(port)};
    return parse_ip(4, host, &address->v4.sin_addr) ? sizeof address->v4 : 0;
  }
  address->v6 = (struct sockaddr_in6){.sin6_family = AF_INET6, .sin6_port = htons(port)};
  return parse_ip(6, host, &address->v6.sin6_addr) ? sizeof address->v6 : 0;
}

static napi_value js_socket(Call *call) {
  int family = arg_int(call, 0), kind = arg_int(call, 1);  // 0: TCP, 1: UDP, 2: MPTCP, 3: raw UDP
  REQUIRE(call, true);
  int type = (kind == 1 ? SOCK_DGRAM : kind == 3 ? SOCK_RAW : SOCK_STREAM) | SOCK_NONBLOCK | SOCK_CLOEXEC;
  int domain = family == 4 ? AF_INET : family == 6 ? AF_INET6 : AF_UNIX;
  int fd = socket(domain, type, kind == 2 ? PROTOCOL_MPTCP : kind == 3 ? IPPROTO_UDP : 0);
  return return_status(call, hold(call->core, fd, OWNED));
}

static napi_value js_set_option(Call *call) {
  int fd = arg_int(call, 0), value = arg_int(call, 2);
  size_t option = arg_int(call, 1);
  REQUIRE(call, option < sizeof OPTIONS / sizeof *OPTIONS);
  return return_status(call, setsockopt(fd, OPTIONS[option][0], OPTIONS[option][1], &value, sizeof value));
}

static napi_value js_bind_to_interface(Call *call) {
  Bytes name = arg_bytes(call, 1);
  int fd = arg_int(call, 0);
  // The kernel would cut a longer name, and reads an empty one as "any interface".
  REQUIRE(call, name.length > 0 && name.length < IFNAMSIZ && !memchr(name.data, 0, name.length));
  return return_status(call, setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, name.data, name.length));
}

static napi_value js_bind(Call *call) {
  Address address;
  int fd = arg_int(call, 0);
  socklen_t size = arg_address(call, &address);
  REQUIRE(call, true);
  return return_status(call, bind(fd, &address.any, size));
}

static napi_value js_connect(Call *call) {
  Address address;
  int fd = arg_int(call, 0);
  socklen_t size = arg_address(call, &address);
  REQUIRE(call, true);
  return return_status(call, connect(fd, &address.any, size) == 0 ? 0 : errno == EINPROGRESS ? 1 : -1);
}

static napi_value js_listen(Call *call) {
  int fd = arg_int(call, 0), backlog = arg_int(call, 1);
  REQUIRE(call, true);
  return return_status(call, listen(fd, backlog));
}

static napi_value ask_address(Call *call, bool accepting) {
  int fd = arg_int(call, 0);
  Bytes out = arg_bytes(call, 1);
  REQUIRE(call, out.length >= sizeof(Endpoint));
  // accept4 builds a whole socket before it finds that nobody waits.
  if (accepting && poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 0) == 0) return return_int(call, -EAGAIN);
  Address address = {0};
  socklen_t size = sizeof address;
  int status = accepting ? hold(call->core, accept4(fd, &address.any, &size, SOCK_NONBLOCK | SOCK_CLOEXEC), OWNED)
                         : getsockname(fd, &address.any, &size);
  report_address((Endpoint *)out.data, &address);
  return return_status(call, status);
}

static napi_value js_accept(Call *call) { return ask_address(call, true); }

static napi_value js_local_address(Call *call) { return ask_address(call, false); }

static napi_value js_take_error(Call *call) {
  int fd = arg_int(call, 0), error = 0;
  REQUIRE(call, true);
  socklen_t size = sizeof error;
  return return_int(call, getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) < 0 ? -errno : -error);
}

static napi_value js_read(Call *call) {
  int fd = arg_int(call, 0);
  Bytes out = arg_bytes(call, 1);
  size_t most = arg_int(call, 2);
  REQUIRE(call, most <= out.length);
  return return_status(call, recv(fd, out.data, most, 0));
}

static napi_value js_read_timed(Call *call) {
  int fd = arg_int(call, 0);
  Bytes out = arg_bytes(call, 1), times = arg_bytes(call, 2);
  REQUIRE(call, times.length >= 2 * sizeof(double));
  Control control;
  struct msghdr message = {.msg_iov = &(struct iovec){out.data, out.length}, .msg_iovlen = 1,
                           .msg_control = &control, .msg_controllen = sizeof control};
  struct timespec asked, arrived;
  clock_gettime(CLOCK_REALTIME, &asked);
  ssize_t count = recvmsg(fd, &message, 0);
  struct cmsghdr *header = count > 0 ? CMSG_FIRSTHDR(&message) : NULL;
  memcpy(&arrived, header && header->cmsg_type == SCM_TIMESTAMPNS ? (void *)CMSG_DATA(header) : &asked, sizeof arrived);
  double both[] = {asked.tv_sec * 1e3 + asked.tv_nsec / 1e6, arrived.tv_sec * 1e3 + arrived.tv_nsec / 1e6};
  memcpy(times.data, both, sizeof both);
  return return_status(call, count);
}

static napi_value js_write(Call *call) {
  int fd = arg_int(call, 0);
  Bytes in = arg_bytes(call, 1);
  REQUIRE(call, true);
  return return_status(call, send(fd, in.data, in.length, MSG_NOSIGNAL));
}

static napi_value js_shutdown(Call *call) {
  int fd = arg_int(call, 0);
  REQUIRE(call, true);
  return return_status(call, shutdown(fd, SHUT_WR));
}

static napi_value js_close(Call *call) {
  int fd = arg_int(call, 0), reset = arg_int(call, 1);
  REQUIRE(call, true);
  return return_status(call, let_go(call->core, fd, reset));
}

static void report_local(Endpoint *out, struct msghdr *message) {
  memset(out, 0, sizeof *out);
  struct cmsghdr *header = CMSG_FIRSTHDR(message);
  if (header && header->cmsg_level == IPPROTO_IPV6 && header->cmsg_type == IPV6_PKTINFO) {
    memcpy(out->ip, &((struct in6_pktinfo *)CMSG_DATA(header))->ipi6_addr, 16);
  } else if (header && header->cmsg_level == IPPROTO_IP && header->cmsg_type == IP_PKTINFO) {
    map_ipv4(out->ip, &((struct in_pktinfo *)CMSG_DATA(header))->ipi_spec_dst);
  } else if (header && header->cmsg_type == (header->cmsg_level == IPPROTO_IP ? IP_ORIGDSTADDR : IPV6_ORIGDSTADDR)) {
    report_address(out, (Address *)CMSG_DATA(header));
  }
}

static napi_value js_receive_datagrams(Call *call) {
  int fd = arg_int(call, 0);
  Bytes slots = arg_bytes(call, 1), records = arg_bytes(call, 2);
  size_t most = slots.length / DATAGRAM_SLOT_BYTES;
  REQUIRE(call, most <= MAX_BATCH && records.length >= most * sizeof(Received));
  struct mmsghdr messages[MAX_BATCH];
  struct iovec parts[MAX_BATCH];
  Address senders[MAX_BATCH];
  Control controls[MAX_BATCH];
  for (size_t i = 0; i < most; i++) {
    parts[i] = (struct iovec){slots.data + i * DATAGRAM_SLOT_BYTES, DATAGRAM_SLOT_BYTES};
    messages[i].msg_hdr = (struct msghdr){.msg_name = &senders[i], .msg_namelen = sizeof *senders,
                                          .msg_iov = &parts[i], .msg_iovlen = 1,
                                          .msg_control = &controls[i], .msg_controllen = sizeof *controls};
  }
  int count = recvmmsg(fd, messages, most, 0, NULL);
  for (int i = 0; i < count; i++) {
    Received *record = (Received *)records.data + i;
    report_address(&record->from, &senders[i]);
    report_local(&record->local, &messages[i].msg_hdr);
    record->length[0] = messages[i].msg_len >> 8;
    record->length[1] = messages[i].msg_len;
  }
  return return_status(call, count);
}

bool arg_route(Call *call, Route *route) {
  char source[INET6_ADDRSTRLEN + 2];
  *route = (Route){.fd = arg_int(call, 0)};
  route->to_size = arg_address(call, &route->to);
  if (arg_text(call, 5, source, sizeof source) == 0 || route->to_size == 0) return route->to_size > 0;

  bool v4 = route->to.any.sa_family == AF_INET;
  size_t info_size = v4 ? sizeof(struct in_pktinfo) : sizeof(struct in6_pktinfo);
  memset(&route->source, 0, sizeof route->source);
  route->source_size = CMSG_SPACE(info_size);
  struct cmsghdr *header = CMSG_FIRSTHDR(&((struct msghdr){.msg_control = &route->source, .msg_controllen = route->source_size}));
  header->cmsg_level = v4 ? IPPROTO_IP : IPPROTO_IPV6;
  header->cmsg_type = v4 ? IP_PKTINFO : IPV6_PKTINFO;
  header->cmsg_len = CMSG_LEN(info_size);
  return v4 ? parse_ip(4, source, &((struct in_pktinfo *)CMSG_DATA(header))->ipi_spec_dst)
            : parse_ip(6, source, &((struct in6_pktinfo *)CMSG_DATA(header))->ipi6_addr);
}

ssize_t send_by(Route *route, Bytes datagram) {
  if (route->source_size == 0) return sendto(route->fd, datagram.data, datagram.length, 0, &route->to.any, route->to_size);
  struct iovec part = {datagram.data, datagram.length};
  struct msghdr message = {.msg_name = &route->to, .msg_namelen = route->to_size, .msg_iov = &part, .msg_iovlen = 1,
                           .msg_control = &route->source, .msg_controllen = route->source_size};
  return sendmsg(route->fd, &message, 0);
}

static napi_value js_send_datagram(Call *call) {
  Route route;
  bool is_routed = arg_route(call, &route);
  Bytes in = arg_bytes(call, 4);
  REQUIRE(call, true);
  return is_routed ? return_status(call, send_by(&route, in)) : return_int(call, -EINVAL);
}

const Export SOCKET_EXPORTS[] = {
    {"socket", js_socket},
    {"setOption", js_set_option},
    {"bindToInterface", js_bind_to_interface},
    {"bind", js_bind},
    {"connect", js_connect},
    {"listen", js_listen},
    {"accept", js_accept},
    {"localAddress", js_local_address},
    {"takeError", js_take_error},
    {"read", js_read},
    {"readTimed", js_read_timed},
    {"write", js_write},
    {"shutdown", js_shutdown},
    {"close", js_close},
    {"receiveDatagrams", js_receive_datagrams},
    {"sendDatagram", js_send_datagram},
    {0},
};
