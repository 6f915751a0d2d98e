// A program's own inbounds, outbounds and carriers, as the modules that the engine loads for its built-in ones.
// None of them has a method for datagrams, so no datagram can pass through one or beside it.
import type { Duplex } from 'node:stream';
import { ConfigError, messageOf, UsageError } from '../base/errors.ts';
import { EXTERNAL_PREFIX } from '../engine/keys.ts';
import { parseAddress } from '../net/address.ts';
import { Cancellation } from '../net/cancellation.ts';
import type { CarrierContext } from '../net/carrier.ts';
import type { Dialer, OutboundContext } from '../net/dialer.ts';
import { aboutServer } from '../net/errors.ts';
import type { Inbound, InboundContext } from '../net/inbound.ts';
import { amendArrival } from '../net/opening.ts';
import { OWN_PREFIX } from '../net/own-module.ts';
import type { Stream } from '../net/stream.ts';
import { checkOptions, readTarget } from './arguments.ts';
import type { OwnModules } from './config.ts';
import { libraryError } from './errors.ts';
import { adopt, type Blame, blamer, lend, onBroken } from './own-streams.ts';
import type * as Public from './types.ts';

const USER = /^[^\p{Cc}]{1,128}$/u;

interface Entry {
  readonly type: string;
  readonly options: Public.OwnOptions;
  readonly server?: string;
}

function handlerOf<Handler>(factory: (options: Public.OwnOptions) => Handler, { options }: Entry): Handler {
  let handler: Handler;
  try {
    handler = factory(structuredClone(options));
  } catch (error) {
    throw new ConfigError(['options'], messageOf(error));
  }
  if (typeof handler === 'function') return handler;
  if (handler instanceof Promise) handler.catch(() => {});
  throw new UsageError('this extension has to return a function, and at once');
}

/** `open` holds the connections that it has been given, until they close. */
function createInbound(factory: Public.Inbound, entry: Entry, context: InboundContext, open: Set<Duplex>): Inbound {
  const serve = handlerOf(factory, entry);
  const blame = blamer(context.log, entry.type);
  return {
    speaksFirst: true,
    async acceptStream(stream, arrival) {
      const client = lend(stream, blame);
      const gone = new Cancellation();
      onBroken(client, (error) => gone.cancel(error));
      const { source, local } = arrival;
      async function connect(asked: Public.Address, options: { user?: string } = {}): Promise<Duplex> {
        checkOptions(options, ['user']);
        const { user } = options;
        if (user !== undefined && (typeof user !== 'string' || !USER.test(user))) {
          throw libraryError('EINVAL', 'a user is one line of 1 to 128 characters');
        }
        const who = user === undefined ? {} : { key: `${EXTERNAL_PREFIX}${user}`, isExternal: true };
        const flow = { source, local, target: readTarget(asked), ...who };
        if (gone.reason) throw gone.reason;
        if (!stream.closed) arrival.admit();
        const upstream = lend(await context.router.connect(flow, gone), blame);
        open.add(upstream);
        const unlink = gone.onCancel((reason) => upstream.destroy(reason));
        return upstream.once('close', () => {
          unlink();
          open.delete(upstream);
        });
      }
      try {
        await serve(client, { source: { host: source.host, port: source.port }, connect });
      } catch (thrown) {
        throw blame(thrown);
      }
    },
  };
}

function createOutbound(factory: Public.Outbound, entry: Entry, { via, log }: OutboundContext): Dialer {
  const reach = handlerOf(factory, entry);
  const blame = blamer(log, entry.type);
  const server = entry.server === undefined ? undefined : parseAddress(entry.server);
  return {
    connect: ({ host, port }, options) =>
      adopt(
        ({ signal, cancellation, lend }) => {
          async function dial(): Promise<Duplex> {
            if (!server) throw libraryError('EINVAL', 'this outbound has no "server" to dial');
            return lend(
              await via.connect(server, { cancellation }).catch((error) => Promise.reject(aboutServer(error))),
            );
          }
          return reach({ host, port }, { signal, dial });
        },
        options.cancellation,
        blame,
      ),
  };
}

function carry(
  wrap: ReturnType<Public.CarrierRole>,
  stream: Stream,
  { host, port }: Public.Address,
  parent: Cancellation | undefined,
  blame: Blame,
): Promise<Stream> {
  return adopt(
    ({ signal, cancellation, lend }) => {
      const wire = lend(stream);
      onBroken(wire, (error) => cancellation.cancel(error));
      return wrap(wire, { peer: { host, port }, signal });
    },
    parent,
    blame,
  );
}

function wrapDialer(factory: Public.CarrierRole, entry: Entry, { via, log }: CarrierContext): Dialer {
  const wrap = handlerOf(factory, entry);
  const blame = blamer(log, entry.type);
  return {
    async connect(server, options) {
      // It may wait for the server to speak, which a connection that Fast Open has put off never would.
      const stream = await via.connect(server, { ...options, sendsAtOnce: false });
      if (!options.cancellation?.reason) return carry(wrap, stream, server, options.cancellation, blame);
      stream.abort();
      throw options.cancellation.reason;
    },
  };
}

function wrapInbound(factory: Public.CarrierRole, entry: Entry, inner: Inbound, { log }: InboundContext): Inbound {
  const accept = inner.acceptStream?.bind(inner);
  if (!accept) throw new UsageError(`${entry.type} carries no UDP, and this inbound has nothing else`);
  const wrap = handlerOf(factory, entry);
  const blame = blamer(log, entry.type);
  if (inner.acceptPacket) log.info('an own carrier carries no UDP, so this inbound serves TCP alone');
  return {
    speaksFirst: true,
    close: inner.close?.bind(inner),
    async acceptStream(wire, arrival) {
      const stream = await carry(wrap, wire, arrival.source, undefined, blame);
      // It may have answered already, so no site can take over.
      return accept(stream, amendArrival(arrival, { fallBack: undefined }));
    },
  };
}

function modulesOf<Factory>(
  factories: [type: string, Factory][],
  moduleOf: (factory: Factory) => object,
): Map<string, object> {
  for (const [type, factory] of factories) {
    if (!type.startsWith(OWN_PREFIX) || !/^[\w-]{3,64}$/.test(type)) {
      throw libraryError(
        'EINVAL',
        `"${type}" cannot be an own type: write ${OWN_PREFIX} and then letters, digits or -`,
      );
    }
    if (typeof factory !== 'function') throw libraryError('EINVAL', `the extension "${type}" has to be a function`);
  }
  return new Map(factories.map(([type, factory]) => [type, moduleOf(factory)]));
}

export function ownModules(extensions: Public.Extensions, open: Set<Duplex>): OwnModules {
  checkOptions(extensions, ['inbounds', 'outbounds', 'carriers']);
  const { inbounds = {}, outbounds = {}, carriers = {} } = extensions;
  const listed: [string, Public.Carrier][] = Object.entries(carriers);
  const roleless = listed.find(([, carrier]) => !carrier?.client && !carrier?.server);
  if (roleless) throw libraryError('EINVAL', `the carrier "${roleless[0]}" needs a "client" or a "server"`);
  const inRole = (role: keyof Public.Carrier): [string, Public.CarrierRole][] =>
    listed.flatMap(([type, carrier]) => (carrier[role] ? [[type, carrier[role]]] : []));
  return {
    inbounds: modulesOf<Public.Inbound>(Object.entries(inbounds), (factory) => ({
      createInbound: (entry: Entry, context: InboundContext) => createInbound(factory, entry, context, open),
    })),
    outbounds: modulesOf<Public.Outbound>(Object.entries(outbounds), (factory) => ({
      createOutbound: createOutbound.bind(undefined, factory),
    })),
    client: modulesOf(inRole('client'), (factory) => ({ wrapDialer: wrapDialer.bind(undefined, factory) })),
    server: modulesOf(inRole('server'), (factory) => ({ wrapInbound: wrapInbound.bind(undefined, factory) })),
  };
}
