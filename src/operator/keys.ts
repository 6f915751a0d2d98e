// Adding, changing and showing keys. Each change is in effect, on a running server too, when its promise resolves.
import { randomBytes } from 'node:crypto';
import { UsageError } from '../base/errors.ts';
import { DEFAULT_METHOD, findMethod } from '../protocols/shadowsocks/methods.ts';
import { generatePassword, isWeak, parseSecret } from '../protocols/shadowsocks/secret.ts';
import { linkSource } from './fleet.ts';
import { dynamicLinksOf, linkOf, type WayLinks, wayLinksOf } from './links.ts';
import { type DataLimit, dayOf, type Key, type KeyTerms, type Patch, type Settings } from './model.ts';
import type { Operator } from './operator.ts';
import { type KeyState, limitOf, stateOf, usedBytes } from './quota.ts';
import type { NewKey } from './store/store.ts';
import { checkTerms } from './terms.ts';

const MAX_ID_LENGTH = 100;
const MAX_PASSWORD_LENGTH = 256;

export class NoSuchKey extends UsageError {
  constructor(id: string) {
    super(`there is no key with the id "${id.slice(0, MAX_ID_LENGTH)}"`);
  }
}

export class PortInUse extends UsageError {
  constructor(port: number) {
    super(`port ${port} is used by another program, or is closed to this user`);
  }
}

export interface WantedKey extends Partial<KeyTerms> {
  readonly id?: string;
  readonly password?: string;
}

export type KeyChange = Patch<KeyTerms & Pick<Key, 'disabled'>>;

export interface KeyView extends Omit<Key, 'token' | 'reset'> {
  readonly port: number;
  readonly ownPort: boolean;
  /** Bytes that count against `limit`, or those of the last 30 days. */
  readonly used: number;
  /** Its own limit, or else the server's. */
  readonly limit?: DataLimit;
  readonly state: KeyState;
  readonly accessUrl: string;
  readonly dynamicUrl?: string;
  readonly sip008Url?: string;
  readonly everyWayUrl?: string;
  readonly links?: WayLinks;
}

const newToken = (): string => randomBytes(18).toString('base64url');

function checkPassword(method: string, password: string): void {
  if (password.length > MAX_PASSWORD_LENGTH || password.includes('\0')) {
    throw new UsageError(`a password may have ${MAX_PASSWORD_LENGTH} characters at most, and no U+0000`);
  }
  if (parseSecret(method, password).identityKeys.length > 1) throw new UsageError('a server takes one identity key');
}

/** Checks what is wanted and fills in the rest. */
export function draftKey(settings: Settings, wanted: WantedKey): NewKey {
  checkTerms(wanted);
  if (wanted.id !== undefined && !new RegExp(`^(?!\\.\\.?$)\\P{Cc}{1,${MAX_ID_LENGTH}}$`, 'u').test(wanted.id)) {
    throw new UsageError(`an id has from 1 to ${MAX_ID_LENGTH} printable characters, and is not "." or ".."`);
  }
  const method = findMethod(wanted.method ?? DEFAULT_METHOD);
  const { name = '', password = generatePassword(method), port = settings.portForNewKeys } = wanted;
  checkPassword(method.name, password);
  const fresh = { token: newToken(), disabled: false, createdAt: Date.now() };
  return { ...wanted, name, method: method.name, password, port, ...fresh };
}

export async function requireKey({ store }: Operator, id: string): Promise<Key> {
  const key = await store.key(id);
  if (!key) throw new NoSuchKey(id);
  return key;
}

async function requirePort(operator: Operator, port: number | null | undefined): Promise<void> {
  if (typeof port === 'number' && !(await operator.canServe(port))) throw new PortInUse(port);
}

async function update(operator: Operator, id: string, change: (key: Key) => Patch<Omit<Key, 'id'>>): Promise<Key> {
  const key = await operator.store.updateKey(id, change);
  if (!key) throw new NoSuchKey(id);
  await operator.settled();
  return key;
}

export async function addKey(operator: Operator, wanted: WantedKey): Promise<Key> {
  const draft = draftKey(await operator.store.settings(), wanted);
  await requirePort(operator, draft.port);
  const key = await operator.store.addKey(draft);
  if (isWeak(parseSecret(key.method, key.password))) {
    operator.log.warn('this password is short enough to be guessed from one recorded connection', { key: key.id });
  }
  await operator.settled();
  return key;
}

/** Another cipher comes with a new password, since one password does not suit them all. */
export async function changeKey(operator: Operator, id: string, change: KeyChange): Promise<Key> {
  const given = Object.entries(change).filter(([, value]) => value !== undefined);
  checkTerms({ port: change.port ?? undefined });
  await requirePort(operator, change.port);
  return update(operator, id, (key) => {
    const terms: KeyTerms = {
      ...key,
      ...Object.fromEntries(given.map(([field, value]) => [field, value ?? undefined])),
    };
    checkTerms(terms);
    const method = findMethod(terms.method);
    const password = method.name === key.method ? key.password : generatePassword(method);
    return { ...Object.fromEntries(given), method: method.name, password };
  });
}

/** The dynamic key changes too: whoever holds the old one could fetch the new password with it. */
export function rotateKey(operator: Operator, id: string): Promise<Key> {
  return update(operator, id, ({ method }) => ({ password: generatePassword(findMethod(method)), token: newToken() }));
}

/** The history stays. It only stops counting against the limit. */
export async function resetUsage(operator: Operator, id: string): Promise<Key> {
  // A running server saves what it has counted so far.
  await operator.settled();
  const day = dayOf(Date.now());
  const { up = 0, down = 0 } = (await operator.store.usageByKey(day, [id])).get(id) ?? {};
  return update(operator, id, () => ({ reset: { day, bytes: up + down } }));
}

export async function removeKey(operator: Operator, id: string): Promise<void> {
  if (!(await operator.store.removeKey(id))) throw new NoSuchKey(id);
  await operator.settled();
}

export async function viewKeys(operator: Operator, keys: readonly Key[]): Promise<KeyView[]> {
  const [{ settings, node }, now] = [await linkSource(operator), Date.now()];
  const usage = await usedBytes(operator.store, keys, settings, now);
  return keys.map((key) => {
    const { token: _token, reset: _reset, ...shown } = key;
    const used = usage.get(key.id) ?? 0;
    return {
      ...shown,
      port: key.port ?? node.port,
      ownPort: key.port !== undefined,
      used,
      limit: limitOf(key, settings),
      state: stateOf(key, used, settings, now),
      accessUrl: linkOf(key, node, settings),
      links: wayLinksOf(key, node, settings),
      ...dynamicLinksOf(key, node),
    };
  });
}
