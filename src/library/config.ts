// From a program's object to a config, by the reader that files go through.
import { z } from 'zod';
import { ConfigError, type ConfigPath, codeOf } from '../base/errors.ts';
import { clientCarriers, serverCarriers } from '../carriers/schemas.ts';
import { IGNORED_KEYS } from '../config/load.ts';
import { decode } from '../config/read/decode.ts';
import { DocumentError, problemAt } from '../config/read/problems.ts';
import { MAX_DEPTH, TOO_DEEP, treeOf } from '../config/read/tree.ts';
import { type Config, configSchema } from '../config/schema.ts';
import { address, inboundFields } from '../net/fields.ts';
import { isOwnType } from '../net/own-module.ts';
import { outboundFields } from '../routing/outbounds/schema.ts';
import { withCode } from './errors.ts';

/** What stands behind each own `type`, by where in a config it may occur. */
export type OwnModules = Record<'inbounds' | 'outbounds' | 'client' | 'server', ReadonlyMap<string, object>>;

type Entry = { type?: string; options?: unknown; carriers?: Entry[] };

const ownFields = (type: string) => ({ type: z.literal(type), options: z.record(z.string(), z.unknown()).optional() });

/** The native schema, where the own types are choices beside the built-in ones. */
function schemaWith(own: OwnModules): z.ZodType {
  const { inbounds, outbounds } = configSchema.shape;
  const choice = (schemas: readonly unknown[]) => z.discriminatedUnion('type', schemas as [z.ZodObject]);
  const ownOf = (kind: keyof OwnModules, fields: z.ZodRawShape): z.ZodObject[] =>
    [...own[kind].keys()].map((type) => z.strictObject({ ...ownFields(type), ...fields }));
  const server = z.array(choice([...serverCarriers.element.options, ...ownOf('server', {})])).optional();
  const client = z.array(choice([...clientCarriers.element.options, ...ownOf('client', {})])).optional();
  const replacing = new Map<unknown, z.ZodType>([
    [serverCarriers, server],
    [clientCarriers, client],
  ]);
  function carried(schema: z.ZodObject): z.ZodObject {
    const carriers = replacing.get(schema.shape.carriers?.unwrap());
    return carriers ? schema.safeExtend({ carriers }) : schema;
  }
  const [link, linkAndMore, typed] = outbounds.unwrap().valueType.options;
  const ownOutbounds = ownOf('outbounds', { server: address.optional(), carriers: client, ...outboundFields }).map(
    (schema) =>
      schema.refine(
        ({ server, via, carriers, socket }) => server !== undefined || (via ?? carriers ?? socket) === undefined,
        '"via", "carriers" and "socket" are about the way to a "server", which is missing',
      ),
  );
  const inbound = choice([
    ...inbounds.unwrap().valueType.options.map(carried),
    ...ownOf('inbounds', { ...inboundFields, carriers: server }),
  ]);
  const outbound = z.union([link, carried(linkAndMore), choice([...typed.options.map(carried), ...ownOutbounds])]);
  return configSchema.extend({
    inbounds: z.record(z.string(), inbound).optional(),
    outbounds: z.record(z.string(), outbound).optional(),
  });
}

/** The reader would take a Map or a RegExp for an empty map, and a reload would not see it change. */
function copyPlain(value: unknown, path: ConfigPath): unknown {
  if (path.length > MAX_DEPTH) throw new ConfigError(path.slice(0, 3), TOO_DEEP);
  if (value === null || value === undefined || typeof value === 'string' || typeof value === 'boolean') return value;
  if (Number.isFinite(value)) return value;
  if (Array.isArray(value)) return Array.from(value, (item, index) => copyPlain(item, [...path, index]));
  const prototype = typeof value === 'object' && Object.getPrototypeOf(value);
  if (prototype === false || (prototype && Object.getPrototypeOf(prototype))) {
    throw new ConfigError(path, 'a config holds only what JSON can: text, numbers, booleans, arrays and plain objects');
  }
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, copyPlain(item, [...path, key])]));
}

/** These change the whole process or machine, which is not a library's to do. */
function refuseTakeover({ user, log = {}, inbounds = {}, sites = {} }: Config): void {
  if (user !== undefined) throw new ConfigError(['user'], "the library does not change the process's user");
  const logKey = Object.keys(log).find((key) => key !== 'access');
  if (logKey) throw new ConfigError(['log', logKey], 'the library writes to its "logger": only "access" can be set');
  const device = Object.keys(inbounds).find((name) => inbounds[name]?.type === 'tun');
  if (device !== undefined) throw new ConfigError(['inbounds', device], 'a tun inbound needs winnow run');
  const [site] = Object.keys(sites);
  if (site !== undefined)
    throw new ConfigError(['sites', site], 'a site has a device and routes, and needs winnow run');
}

/** The reader keeps unknown scalars as text, so an own part's options are taken as they were `written`. */
function attach(entry: Entry, written: Entry, modules: ReadonlyMap<string, object>): void {
  if (!entry.type || !isOwnType(entry.type)) return;
  Object.assign(entry, { options: written.options ?? {}, module: modules.get(entry.type) });
}

function attachAll(config: Config, written: Config, own: OwnModules): void {
  for (const [section, role] of [
    ['inbounds', 'server'],
    ['outbounds', 'client'],
  ] as const) {
    for (const [name, entry] of Object.entries((config[section] ?? {}) as Record<string, Entry>)) {
      const original = written[section]?.[name] as Entry;
      attach(entry, original, own[section]);
      for (const [index, carrier] of (entry.carriers ?? []).entries()) {
        attach(carrier, original.carriers?.[index] as Entry, own[role]);
      }
    }
  }
}

export class ConfigReader {
  private readonly own: OwnModules;
  private readonly schema: z.ZodType;

  constructor(own: OwnModules) {
    this.own = own;
    this.schema = Object.values(own).some(({ size }) => size > 0) ? schemaWith(own) : configSchema;
  }

  /** Reads `given` at once, and rejects with ECONFIG for whatever is wrong with it, here or in `use`. */
  async apply<T>(given: unknown, use: (config: Config) => Promise<T>): Promise<T> {
    const place = { origin: { name: 'config', folder: process.cwd() }, line: 0, column: 0 };
    let root = treeOf({}, place);
    try {
      if (typeof given !== 'object' || given === null || Array.isArray(given)) {
        throw new ConfigError([], 'a config is an object with keys such as inbounds, outbounds and rules');
      }
      const entries = Object.entries(copyPlain(given, []) as object).filter(([key]) => !IGNORED_KEYS.test(key));
      const written: Config = Object.fromEntries(entries);
      root = treeOf(written, place);
      const config = decode(root, this.schema, { unknownKeys: 'error' }).value as Config;
      refuseTakeover(config);
      attachAll(config, written, this.own);
      return await use(config);
    } catch (error) {
      // A port that cannot be opened is no fault of the config's.
      const code = error instanceof Error && 'isAboutPort' in error && codeOf(error.cause);
      if (code) throw Object.assign(error, { code });
      const isPlaced = error instanceof ConfigError;
      throw withCode('ECONFIG', isPlaced ? new DocumentError([problemAt(root, error.path, error.message)]) : error);
    }
  }
}
