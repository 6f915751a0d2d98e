// A link as a way out for the program itself: an engine with one outbound, no inbound and no rule.
import type { Duplex } from 'node:stream';
import { expandOutbound, mirrorUrl } from '../config/links.ts';
import { Cancellation } from '../net/cancellation.ts';
import { toDuplex } from '../net/duplex.ts';
import { httpAgent, httpsAgent } from './agents.ts';
import { checkOptions, checkSignal, checkText, readTarget } from './arguments.ts';
import { dispatcher } from './dispatcher.ts';
import { embed } from './engine.ts';
import { failingAs, libraryError, withCode } from './errors.ts';
import type { Dialer, DialerOptions } from './types.ts';

const OPTIONS = ['logger', 'dataFolder', 'shape', 'mux', 'signedBy', 'allowStreamCiphers', 'allowPlugins'];

function configOf(link: string, options: DialerOptions): object {
  const { shape, mux, signedBy, allowStreamCiphers: allowStreamCipher, allowPlugins } = options;
  if (allowPlugins !== undefined && !Array.isArray(allowPlugins)) {
    throw libraryError('EINVAL', 'allowPlugins has to be an array');
  }
  const server = failingAs('ELINK', () => {
    if (signedBy !== undefined) return { type: 'dynamic', url: mirrorUrl(link), signedBy };
    // Here, so that a bad link is told as one, and not as a place in a config.
    expandOutbound({ link, allowStreamCipher: allowStreamCipher === true }, allowPlugins);
    return { link };
  });
  // As without the flag, `false` leaves the link's own wish alone.
  const more = { allowStreamCipher, shape, mux: mux === false ? undefined : mux };
  return { outbounds: { server: { ...server, ...more } }, default: 'server', allowPlugins };
}

export async function openDialer(link: string, options: DialerOptions): Promise<Dialer> {
  checkOptions(options, OPTIONS);
  const { logger, dataFolder } = options;
  const { engine, open, stop } = await embed(configOf(checkText(link, 'the link'), options), { logger, dataFolder });
  const closing = new Cancellation();

  const connect: Dialer['connect'] = async (asked, how = {}) => {
    checkOptions(how, ['signal']);
    const { signal } = how;
    checkSignal(signal);
    const target = readTarget(asked);
    signal?.throwIfAborted();
    if (closing.reason) throw closing.reason;
    const cancellation = new Cancellation();
    const cancel = (): void => cancellation.cancel();
    const unlink = closing.onCancel(cancel);
    signal?.addEventListener('abort', cancel);
    try {
      const stream = await engine.defaultOutbound().connect(target, { cancellation });
      if (cancellation.reason) stream.abort(cancellation.reason);
      if (stream.error) throw stream.error;
      const duplex: Duplex = toDuplex(stream).once('close', () => open.delete(duplex));
      open.add(duplex);
      return duplex;
    } catch (error) {
      signal?.throwIfAborted();
      throw closing.reason ?? withCode('EPROTO', error);
    } finally {
      unlink();
      signal?.removeEventListener('abort', cancel);
    }
  };

  return {
    connect,
    httpAgent: (how = {}) => httpAgent(connect, how),
    httpsAgent: (how = {}) => httpsAgent(connect, how),
    dispatcher: (how = {}) => dispatcher(connect, how),
    close() {
      closing.cancel(libraryError('ECLOSED', 'the dialer is closed'));
      for (const duplex of open) duplex.destroy();
      return stop();
    },
  };
}
