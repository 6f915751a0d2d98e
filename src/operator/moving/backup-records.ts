// The lines of a backup. Only their form is checked, so whatever a store holds can be restored. Unknown fields are kept.
import { z } from 'zod';
import { UsageError } from '../../base/errors.ts';
import type { ApiKey, Invite, Key } from '../model.ts';
import { History } from '../store/history.ts';
import type { Backup } from './backup.ts';

const text = z.string();
const secret = text.min(1);
const count = z.int().min(0);
const time = z.number();
const port = count.max(0xffff);

const dataLimit = z.union([
  z.looseObject({ bytes: count, period: z.enum(['rolling', 'total']) }),
  z.looseObject({ bytes: count, period: z.literal('monthly'), day: count.min(1).max(31) }),
]);

const terms = z.looseObject({
  name: text,
  method: text,
  port: port.optional(),
  prefix: text.optional(),
  shape: text.optional(),
  expiresAt: time.optional(),
  speed: text.optional(),
  addresses: count.optional(),
  dataLimit: dataLimit.optional(),
});

const settings = z.looseObject({
  serverId: text,
  createdAt: time,
  name: text,
  apiPrefix: secret,
  hashKey: secret,
  metricsEnabled: z.boolean(),
  blocks: z.looseObject({ ports: z.array(text), domains: z.array(text), networks: z.array(text) }),
  host: text.optional(),
  port: port.optional(),
  adminPort: port.optional(),
  portForNewKeys: port.optional(),
  dataLimit: dataLimit.optional(),
  sms: z
    .union([
      z.looseObject({ type: z.literal('webhook'), url: text }),
      z.looseObject({ type: z.literal('twilio'), url: text.optional(), account: text, token: text, from: text }),
    ])
    .optional(),
  certificate: z.looseObject({ cert: text, key: text }).optional(),
  drainedNodes: z.array(text).optional(),
  waySecrets: z
    .looseObject({
      websocketPath: secret,
      packetPath: secret,
      http2Path: secret,
      brookPath: secret,
      sshKeyword: secret,
    })
    .optional(),
});

const key = terms.extend({
  id: secret,
  password: secret,
  token: secret,
  disabled: z.boolean(),
  createdAt: time,
  reset: z.looseObject({ day: count, bytes: count }).optional(),
});

const invite = z.looseObject({
  uuid: text,
  shortHash: secret,
  longHash: secret,
  createdAt: time,
  expiresAt: time,
  longExpiresAt: time,
  terms: terms.partial(),
  issuer: text.optional(),
  externalIssuerId: text.optional(),
  claimedAt: time.optional(),
  keyId: text.optional(),
});

/** As `History` keeps them. Without a schema, since there are millions. */
function areDays(days: unknown): boolean {
  if (!Array.isArray(days) || days.length % 3 !== 0) return false;
  const isInOrder = (day: number, at: number): boolean => day < 2 ** 31 && (at === 0 || day > days[at - 3]);
  return days.every((value, at) => Number.isSafeInteger(value) && value >= 0 && (at % 3 > 0 || isInOrder(value, at)));
}

const RECORDS = {
  server: z.object({ settings, nextKeyId: count, servedPort: port.optional() }),
  key,
  usage: z.object({ keyId: text, days: z.custom<number[]>(areDays) }),
  invite,
  apiKey: z.looseObject({ id: text, name: text, hash: secret, createdAt: time }),
};

/** JSON.parse takes some fifty times the size of a line of brackets, and a record has a handful. */
const MAX_BRACKETS = 65_536;

function parseLine(line: string): [unknown, unknown] {
  const bracket = /[[{]/g;
  for (let count = 1; bracket.test(line); count++) if (count > MAX_BRACKETS) throw new Error('too many brackets');
  return JSON.parse(line);
}

export async function parseBackup(lines: AsyncIterable<string>): Promise<Backup> {
  const rest = { keys: [] as Key[], usage: new History(), invites: [] as Invite[], apiKeys: [] as ApiKey[] };
  let server: z.infer<typeof RECORDS.server> | undefined;
  let number = 0;
  for await (const line of lines) {
    number++;
    try {
      const [kind, record] = parseLine(line);
      if (kind === 'server') server = RECORDS.server.parse(record);
      else if (kind === 'key') rest.keys.push(RECORDS.key.parse(record));
      else if (kind === 'invite') rest.invites.push(RECORDS.invite.parse(record));
      else if (kind === 'apiKey') rest.apiKeys.push(RECORDS.apiKey.parse(record));
      else if (kind === 'usage') {
        const { keyId, days } = RECORDS.usage.parse(record);
        rest.usage.byKey.set(keyId, Float64Array.from(days));
      } else throw new Error('an unknown kind of record');
    } catch (error) {
      // The parsers' own messages might quote a secret.
      const field = error instanceof z.ZodError ? error.issues[0]?.path.join('.') : '';
      throw new UsageError(`the backup is damaged at line ${number}${field ? `, in "${field}"` : ''}`);
    }
  }
  if (!server) throw new UsageError('the backup is damaged: it holds no settings');
  return { ...server, ...rest };
}
