// Streams share connections. Each association has its own, since a server tells them apart by their addresses.
import type { Outbound } from '../../net/dialer.ts';
import { DeferredPackets, type PacketConn } from '../../net/packets.ts';
import { ClientLink, type Route } from './client.ts';

function openPackets(route: Route): PacketConn {
  let leave: (() => void) | undefined;
  async function open(): Promise<PacketConn> {
    const link = ClientLink.dial(route);
    const release = link.hold();
    link.retire();
    leave = () => {
      leave = undefined;
      link.datagrams = undefined;
      release();
    };
    await link.opened;
    return {
      attach(handler) {
        link.datagrams = handler;
      },
      send: (bytes) => link.sendDatagram(bytes),
      close() {},
    };
  }
  const deferred = new DeferredPackets(open());
  return {
    attach: (handler) => deferred.attach(handler),
    send: (bytes, to) => deferred.send(bytes, to),
    close() {
      deferred.close();
      leave?.();
    },
  };
}

export function createDialer(route: Route, isShared: boolean): Outbound {
  const pool = new Set<ClientLink>();
  let isClosed = false;

  function pick(): ClientLink {
    for (const link of pool) {
      if (!link.isUsable) {
        pool.delete(link);
        link.retire();
      } else if (link.hasRoom) return link;
    }
    const link = ClientLink.dial(route);
    pool.add(link);
    return link;
  }

  return {
    async connect(_server, { cancellation }) {
      if (cancellation?.reason) throw cancellation.reason;
      const link = pick();
      const release = link.hold();
      if (isClosed || !isShared) link.retire();
      let unlink: (() => void) | undefined;
      try {
        await new Promise((resolve, reject) => {
          link.opened.then(resolve, reject);
          unlink = cancellation?.onCancel(reject);
        });
        return link.openStream();
      } finally {
        unlink?.();
        release();
      }
    },
    openPackets: () => openPackets(route),
    close() {
      isClosed = true;
      for (const link of pool) link.retire();
    },
  };
}
