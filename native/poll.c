// Readiness of our sockets. They share one edge-triggered epoll set, which is the only thing that Node's event loop
// watches: a socket is registered once, and a whole batch of events costs one call into JavaScript.
#include "core.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>
#include <uv.h>

enum { MAX_EVENTS = 256 };
// The flags of src/net/sockets/poller.ts.
enum { READABLE = 1, WRITABLE = 2, READ_TO_THE_END = 4, FAILED = 8 };

struct Poller {
  uv_poll_t handle;
  int epoll;
  napi_env env;
  napi_ref callback;
  napi_async_context context;
  napi_async_cleanup_hook_handle cleanup;
};

static void on_ready(uv_poll_t *handle, int status, int events) {
  (void)status, (void)events;
  Poller *poller = handle->data;
  napi_env env = poller->env;
  napi_handle_scope scope;
  if (napi_open_handle_scope(env, &scope) != napi_ok) return;
  napi_value callback, global, error;
  if (napi_get_reference_value(env, poller->callback, &callback) == napi_ok && napi_get_global(env, &global) == napi_ok &&
      napi_make_callback(env, poller->context, global, callback, 0, NULL, NULL) == napi_pending_exception &&
      napi_get_and_clear_last_exception(env, &error) == napi_ok) {
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

static void on_closed(uv_handle_t *handle) {
  Poller *poller = handle->data;
  close(poller->epoll);
  napi_remove_async_cleanup_hook(poller->cleanup);
  free(poller);
}

static void on_thread_exit(napi_async_cleanup_hook_handle cleanup, void *data) {
  (void)cleanup;
  Poller *poller = data;
  napi_async_destroy(poller->env, poller->context);
  napi_delete_reference(poller->env, poller->callback);
  uv_close((uv_handle_t *)&poller->handle, on_closed);
}

static napi_value js_start_polling(Call *call) {
  REQUIRE(call, !call->core->poller);
  napi_env env = call->env;
  uv_loop_t *loop;
  napi_value name;
  Poller *poller = calloc(1, sizeof *poller);
  int epoll = epoll_create1(EPOLL_CLOEXEC);
  if (!poller || epoll < 0 || napi_get_uv_event_loop(env, &loop) != napi_ok ||
      napi_create_string_latin1(env, "winnow", NAPI_AUTO_LENGTH, &name) != napi_ok ||
      napi_async_init(env, NULL, name, &poller->context) != napi_ok ||
      napi_create_reference(env, call->args[0], 1, &poller->callback) != napi_ok ||
      uv_poll_init(loop, &poller->handle, epoll) != 0) {
    if (epoll >= 0) close(epoll);
    free(poller);
    return throw_error(call, "cannot start polling sockets");
  }
  poller->handle.data = poller;
  poller->epoll = epoll;
  poller->env = env;
  napi_add_async_cleanup_hook(env, on_thread_exit, poller, &poller->cleanup);
  uv_poll_start(&poller->handle, UV_READABLE, on_ready);
  call->core->poller = poller;
  return NULL;
}

static napi_value js_keep_running(Call *call) {
  int keep = arg_int(call, 0);
  REQUIRE(call, call->core->poller);
  (keep ? uv_ref : uv_unref)((uv_handle_t *)&call->core->poller->handle);
  return NULL;
}

static napi_value js_watch(Call *call) {
  int fd = arg_int(call, 0), serial = arg_int(call, 1), writes = arg_int(call, 2);
  REQUIRE(call, call->core->poller);
  struct epoll_event event = {
      .events = EPOLLET | EPOLLIN | EPOLLRDHUP | EPOLLPRI | (writes ? EPOLLOUT : 0),
      .data.u64 = (uint64_t)(uint32_t)serial << 32 | (uint32_t)fd,
  };
  int epoll = call->core->poller->epoll, status = epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event);
  // A borrowed socket stays in the set for as long as its lender has it open.
  if (status < 0 && errno == EEXIST) status = epoll_ctl(epoll, EPOLL_CTL_MOD, fd, &event);
  return return_status(call, status);
}

static napi_value js_take_events(Call *call) {
  Bytes out = arg_bytes(call, 0);
  int32_t record[3];
  REQUIRE(call, call->core->poller && out.length >= MAX_EVENTS * sizeof record);
  struct epoll_event events[MAX_EVENTS];
  int count = epoll_wait(call->core->poller->epoll, events, MAX_EVENTS, 0);
  for (int i = 0; i < count; i++) {
    uint32_t flags = events[i].events;
    record[0] = (uint32_t)events[i].data.u64;
    record[1] = events[i].data.u64 >> 32;
    // A short read usually shows that nothing is left, but not before an end, an error or urgent data.
    record[2] = (flags & ~EPOLLOUT ? READABLE : 0) | (flags & EPOLLOUT ? WRITABLE : 0) |
                (flags & ~(EPOLLIN | EPOLLOUT) ? READ_TO_THE_END : 0) | (flags & EPOLLERR ? FAILED : 0);
    memcpy(out.data + i * sizeof record, record, sizeof record);
  }
  return return_int(call, count);
}

const Export POLL_EXPORTS[] = {
    {"startPolling", js_start_polling}, {"keepRunning", js_keep_running}, {"watch", js_watch},
    {"takeEvents", js_take_events},     {0},
};
