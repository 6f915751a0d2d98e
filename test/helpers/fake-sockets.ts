// Sockets and a resolver that touch no network, for addresses that a test must never really dial.
import { vi } from 'vitest';
import { NetError } from '../../src/net/errors.ts';

/** Each connect waits in `dials` until the test calls its `succeed` or `fail`. Each UDP socket is in `bound`. */
export function fakeSockets({ withoutIpv6 = false } = {}) {
  const dials = [];
  const bound = [];
  return {
    dials,
    bound,
    dialled: () => dials.map(({ host }) => host),
    sent: () => bound.flatMap((socket) => socket.sent),
    connect: (to, _options, cancellation) =>
      new Promise((resolve, reject) => {
        const stream = { remote: to, close: vi.fn() };
        const fail = (code) => reject(new NetError(code, 'failed'));
        dials.push({ ...to, stream, cancellation, succeed: () => resolve(stream), fail });
        cancellation?.onCancel(reject);
      }),
    async bindUdp(local) {
      if (withoutIpv6 && local.host === '::') throw Object.assign(new Error('no IPv6'), { code: 'EAFNOSUPPORT' });
      const sent = [];
      const send = (bytes, { host }) => sent.push(`${bytes} to ${host}`) > 0;
      const socket = { local, sent, send, attach() {}, close: vi.fn() };
      bound.push(socket);
      return socket;
    },
  };
}

/** `names` is `{name: {4: hosts, 6: hosts}}`, where a promise may stand for the hosts. */
export const fakeResolver = (names, preferred = 4) => ({
  preferred,
  lookup: (name, family) => names[name]?.[family] ?? [],
});

/** A promise with its `resolve`. */
export function later() {
  const ends = {};
  return Object.assign(new Promise((resolve) => Object.assign(ends, { resolve })), ends);
}
