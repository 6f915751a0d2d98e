// Offers a request to the caller's handler of its command.
import { type Duplex, PassThrough } from 'node:stream';
import type { Address } from '../../net/address.ts';
import { toDuplex } from '../../net/duplex.ts';
import { type Client, refuse } from '../../protocols/proxy/client.ts';
import { SOCKS5 } from '../../protocols/socks/inbound.ts';
import { encodeMessage, NOWHERE, REPLY } from '../../protocols/socks/socks5.ts';
import { libraryError } from '../errors.ts';
import { hookFailed, notify } from './hooks.ts';
import { addressOf } from './options.ts';
import type { Targets } from './targets.ts';
import type { SocksAnswer, SocksRequest } from './types.ts';

type Handler = (request: SocksRequest, answer: SocksAnswer) => unknown;

/** Whether the server is to carry the request out. The time limit is for the first answer, not for the handler's end. */
export function offer(
  handler: Handler,
  { stream, arrival }: Client<unknown>,
  targets: Targets,
  target: Address,
): Promise<boolean> {
  const { hooks } = targets;

  function run(request: SocksRequest, decide: (proceeds: boolean) => void, fail: (error: unknown) => void): void {
    let repliesLeft = request.command === 'bind' ? 2 : 1;
    let hasAnswered = false;
    let socket: Duplex | undefined;

    /** False for an answer that is one too many, or too late. */
    function takeTurn(isLast: boolean, proceeds = false): boolean {
      if (repliesLeft === 0 || request.signal.aborted) return false;
      repliesLeft = isLast ? 0 : repliesLeft - 1;
      hasAnswered = true;
      decide(proceeds);
      return true;
    }

    const answer: SocksAnswer = {
      proceed: () => void (hasAnswered || takeTurn(true, true)),
      grant(address) {
        const reply = SOCKS5.granted(address && addressOf(address));
        if (!takeTurn(false)) return socket ?? new PassThrough().destroy();
        stream.write(reply);
        // A client that resets must not bring down a program that does not listen for that.
        socket ??= toDuplex(stream).on('error', () => {});
        return socket;
      },
      refuse(code = REPLY.notAllowed) {
        if (!Number.isInteger(code) || code < REPLY.failure || code > REPLY.addressTypeUnsupported) {
          throw libraryError('EINVAL', 'a reply of failure is a number from 1 to 8');
        }
        if (!takeTurn(true)) return;
        const reply = encodeMessage({ code, address: NOWHERE });
        arrival.dismiss();
        if (socket) socket.end(reply).resume();
        else refuse(stream, reply);
      },
    };

    notify(
      () => handler(request, answer),
      (error) => {
        repliesLeft = 0;
        if (!hasAnswered) return fail(error);
        if (stream.closed) return;
        hooks.report(hookFailed('commands', error));
        stream.abort();
      },
    );
  }

  return hooks.call(
    'commands',
    (signal) => new Promise<boolean>((decide, fail) => run(targets.request(target, signal), decide, fail)),
  );
}
