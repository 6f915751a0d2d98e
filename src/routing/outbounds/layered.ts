import type { Dialer } from '../../net/dialer.ts';
import type { Stream } from '../../net/stream.ts';

/** Puts `layer` on every stream of `dialer`, whether dialled or accepted. */
export function withLayer(dialer: Dialer, layer: (stream: Stream) => Stream): Dialer {
  const bind = dialer.bind?.bind(dialer);
  return {
    connect: async (target, options) => layer(await dialer.connect(target, options)),
    openPackets: dialer.openPackets?.bind(dialer),
    bind:
      bind &&
      (async (peer, options) => {
        const binding = await bind(peer, options);
        const accepted = binding.accepted.then(({ stream, from }) => ({ stream: layer(stream), from }));
        // The caller may be cancelled before it looks at this.
        accepted.catch(() => {});
        return { address: binding.address, accepted };
      }),
  };
}
