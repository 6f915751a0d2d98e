// The manager protocol of shadowsocks-libev: one request a datagram, as `name` or `name: {JSON}`. No I/O here.
import { isUtf8 } from 'node:buffer';
import { type ParseError, parseTree } from 'jsonc-parser';

export const MAX_REQUEST_BYTES = 32_767;
/** libev splits near these sizes, so its clients have buffers for them. */
const MAX_STAT_BYTES = 32_767;
const MAX_LIST_BYTES = 65_000;

export const OK = 'ok';
export const FAILED = 'err';
export const PORT_TAKEN = 'port is not available';

const TYPES = {
  password: 'string',
  method: 'string',
  mode: 'string',
  plugin: 'string',
  plugin_opts: 'string',
  fast_open: 'boolean',
  no_delay: 'boolean',
} as const;

export type PortRequest = { server_port?: string } & {
  [Key in keyof typeof TYPES]?: (typeof TYPES)[Key] extends 'string' ? string : boolean;
};

export interface Request {
  readonly name: string;
  /** In their order. None if the JSON is missing or broken. A value that is a map or a list is left undefined. */
  readonly fields: readonly [string, unknown][];
}

export interface Listed {
  readonly port: number;
  readonly password: string;
  readonly method: string;
}

function readFields(json: string): Request['fields'] {
  const errors: ParseError[] = [];
  try {
    const tree = parseTree(json, errors, { allowTrailingComma: true, disallowComments: true });
    const pairs = errors.length > 0 ? [] : (tree?.children ?? []);
    return pairs.map(({ children: [key, value] = [] }) => [key?.value, value?.value]);
  } catch {
    // Nested deeper than the stack.
    return [];
  }
}

export function readRequest(datagram: Buffer): Request {
  const bytes = datagram.includes(0) ? datagram.subarray(0, datagram.indexOf(0)) : datagram;
  const text = bytes.toString();
  const name = /^\s*([^\s:]*)/.exec(text)?.[1] ?? '';
  // Other bytes would be replaced, and a password with them.
  return { name, fields: text.includes('{') && isUtf8(bytes) ? readFields(text.slice(text.indexOf('{'))) : [] };
}

/** As libev does, it skips a value of the wrong type and stops at an unknown key. Those keys are `ignored`. */
export function readPortRequest({ fields }: Request): { request: PortRequest; ignored: string[] } {
  const request: Record<string, unknown> = {};
  const ignored: string[] = [];
  for (const [index, [key, value]] of fields.entries()) {
    if (key !== 'server_port' && !Object.hasOwn(TYPES, key)) {
      ignored.push(...fields.slice(index).map(([name]) => name));
      break;
    }
    if (key === 'server_port' && (typeof value === 'string' || Number.isInteger(value))) request[key] = String(value);
    else if (typeof value === TYPES[key as keyof typeof TYPES]) request[key] = value;
    else ignored.push(key);
  }
  return { request, ignored };
}

/** Each datagram is a whole document. */
function pack(opening: string, items: Iterable<string>, closing: string, most: number): string[] {
  const batches: string[][] = [[]];
  const frame = opening.length + closing.length;
  let size = frame;
  for (const item of items) {
    const cost = Buffer.byteLength(item) + 1;
    if (size + cost > most && size > frame) {
      batches.push([]);
      size = frame;
    }
    batches.at(-1)?.push(item);
    size += cost;
  }
  return batches.map((batch) => `${opening}${batch.join(',')}${closing}`);
}

export function writeStat(totals: Iterable<readonly [port: number, bytes: number]>): string[] {
  const items = Array.from(totals, ([port, bytes]) => `"${port}":${bytes}`);
  return pack('stat: {', items, '}', MAX_STAT_BYTES);
}

export function writeList(ports: readonly Listed[]): string[] {
  const items = ports.map(
    ({ port, password, method }) => `\n\t${JSON.stringify({ server_port: String(port), password, method })}`,
  );
  return pack('[', items, '\n]', MAX_LIST_BYTES);
}
