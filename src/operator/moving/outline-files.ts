// The files of an Outline server: its install folder holds access.txt and persisted-state/, which holds the rest.
import { existsSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { createSecureContext } from 'node:tls';
import { z } from 'zod';
import { codeOf, UsageError } from '../../base/errors.ts';
import { readWhole, whyUnreadable } from '../../base/files.ts';
import { decodeText } from '../../base/text.ts';
import { certSha256 } from '../../carriers/tls/live-certificate.ts';
import { parseJson } from '../../config/read/json.ts';
import type { Settings } from '../model.ts';

const STATE_FOLDER = 'persisted-state';
const KEYS_FILE = 'shadowbox_config.json';
const SERVER_FILE = 'shadowbox_server_config.json';
const CERTIFICATE = 'shadowbox-selfsigned';
const MAX_FILE_BYTES = 64 * 1024 * 1024;
/** Outline's own has 22 characters. */
const LEAST_PREFIX_LENGTH = 16;

/** Bots and scripts have written numbers as text. */
const asNumber = (value: unknown): unknown =>
  typeof value === 'string' && /^\d+$/.test(value) ? Number(value) : value;
const whole = z.preprocess(asNumber, z.int().min(0));
const port = whole.pipe(z.int().min(1).max(0xffff));
const text = z.union([z.string(), z.int().transform(String)]);
const limit = z.object({ bytes: whole }).transform(({ bytes }) => ({ bytes, period: 'rolling' as const }));

export const outlineKey = z.object({
  id: text.nullish(),
  name: text.nullish(),
  password: z.string(),
  port,
  encryptionMethod: z.string().nullish(),
  dataLimit: limit.nullish(),
});
const keysFile = z.object({ accessKeys: z.array(z.unknown()), nextId: whole.nullish() });
const serverFile = z.object({
  serverId: z.string().nullish(),
  name: text.nullish(),
  hostname: z.string().nullish(),
  metricsEnabled: z.boolean().nullish(),
  createdTimestampMs: whole.nullish(),
  portForNewAccessKeys: port.nullish(),
  accessKeyDataLimit: limit.nullish(),
});

export interface OutlineFiles {
  readonly keys: z.infer<typeof keysFile>;
  readonly server: z.infer<typeof serverFile>;
  /** What the Manager knows the server by. */
  readonly api: { readonly prefix?: string; readonly host?: string; readonly port?: number };
  readonly certificate: Settings['certificate'];
  /** What is missing, and what follows from that. */
  readonly notes: readonly string[];
}

/** Names the field and never its value, which may be a password. */
export function checked<T>(schema: z.ZodType<T>, value: unknown, source: string): T {
  const { success, data, error } = schema.safeParse(value);
  if (success) return data;
  const { path = [], message = '' } = error.issues[0] ?? {};
  throw new UsageError(`${source}${path.join('.') || 'the content'} is missing or wrong (${message})`);
}

async function readText(path: string): Promise<string | undefined> {
  let bytes: Buffer | undefined;
  try {
    bytes = await readWhole(path, MAX_FILE_BYTES);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw new UsageError(`cannot read ${path}: ${whyUnreadable(error)}`);
  }
  if (!bytes) throw new UsageError(`cannot read ${path}: it holds more than 64 MiB`);
  return decodeText(bytes, path);
}

async function readJson<T>(path: string, schema: z.ZodType<T>): Promise<T | undefined> {
  const content = await readText(path);
  if (content === undefined) return undefined;
  let value: unknown;
  try {
    value = JSON.parse(content);
  } catch {
    // That error quotes the file. This one gives the line.
    parseJson(content, { name: path, folder: '' });
    throw new UsageError(`${path} is not plain JSON: it is empty, or has a comment or a comma before a bracket`);
  }
  return checked(schema, value, `${path}: `);
}

/** From access.txt, or else from the script with which newer installers start the container. */
function findApi(access: string, script: string): OutlineFiles['api'] {
  const written = [...access.matchAll(/apiUrl"?\s*:\s*"?(https:\/\/[^\s"]+)/g)].at(-1)?.[1];
  if (written && URL.canParse(written)) {
    const url = new URL(written);
    return { prefix: url.pathname.replace(/^\/+|\/+$/g, ''), host: url.hostname, port: Number(url.port || 443) };
  }
  const prefix = /SB_API_PREFIX=([\w-]+)/.exec(script)?.[1];
  return { prefix, port: port.safeParse(/SB_API_PORT=(\d+)/.exec(script)?.[1]).data };
}

async function readCertificate(state: string, notes: string[]): Promise<Settings['certificate']> {
  const [cert, key] = await Promise.all(['crt', 'key'].map((end) => readText(join(state, `${CERTIFICATE}.${end}`))));
  let problem = 'are not both there';
  try {
    if (cert && key && createSecureContext({ cert, key })) return { cert, key };
  } catch {
    problem = 'are damaged or do not belong together';
  }
  notes.push(`${CERTIFICATE}.crt and .key ${problem}: add the server to the Manager anew`);
  return undefined;
}

/** Takes the install folder or its persisted-state. Only reads. */
export async function readOutlineFiles(given: string): Promise<OutlineFiles> {
  const notes: string[] = [];
  const state = [join(given, STATE_FOLDER), given].find((folder) => existsSync(join(folder, KEYS_FILE)));
  const keys = state === undefined ? undefined : await readJson(join(state, KEYS_FILE), keysFile);
  if (state === undefined || !keys) {
    const advice = `name Outline's folder, usually /opt/outline, as a user who may read it`;
    throw new UsageError(`there is no ${KEYS_FILE} in ${given} or its ${STATE_FOLDER}: ${advice}`);
  }
  const server = await readJson(join(state, SERVER_FILE), serverFile);
  if (!server) notes.push(`there is no ${SERVER_FILE}, so the server's name and default data limit are not taken over`);

  const install = basename(resolve(state)) === STATE_FOLDER ? resolve(state, '..') : state;
  const access = (await readText(join(install, 'access.txt'))) ?? (await readText(join(state, 'access.txt'))) ?? '';
  let api = findApi(access, (await readText(join(state, 'start_container.sh'))) ?? '');
  if (!/^[\w.~-]+$/.test(api.prefix ?? '')) {
    notes.push('no access.txt gives a usable apiUrl, so the API gets a new one: add the server to the Manager anew');
    api = { ...api, prefix: undefined };
  } else if ((api.prefix ?? '').length < LEAST_PREFIX_LENGTH) {
    notes.push("the API's secret prefix is short enough to be guessed: keep the API on loopback");
  }

  const certificate = await readCertificate(state, notes);
  const pin = [...access.matchAll(/certSha256"?\s*:\s*"?([\da-f]{64})/gi)].at(-1)?.[1];
  if (certificate && pin && pin.toUpperCase() !== certSha256(certificate.cert).toUpperCase())
    notes.push('the certificate is not the one that access.txt names: a Manager with that pin will refuse it');
  return { keys, server: server ?? {}, api, certificate, notes };
}
