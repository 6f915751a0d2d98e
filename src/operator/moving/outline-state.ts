// Turns an Outline server's state into ours, so that the links it handed out and its Manager go on working.
import { UsageError } from '../../base/errors.ts';
import { parseHost } from '../../net/address.ts';
import { isWeak, parseSecret } from '../../protocols/shadowsocks/secret.ts';
import { draftKey } from '../keys.ts';
import type { Key, Settings } from '../model.ts';
import type { Contents } from '../store/store.ts';
import { MAX_NAME_LENGTH } from '../terms.ts';
import { checked, type OutlineFiles, outlineKey } from './outline-files.ts';

/** Of keys from before Outline stored one. */
const OUTLINE_METHOD = 'chacha20-ietf-poly1305';

/** A key that cannot be served. */
export interface LeftOut {
  readonly id: string;
  readonly name: string;
  readonly reason: string;
}

function labelOf(entry: unknown): { id: string; name: string } {
  const { id, name } = Object(entry);
  const shown = (value: unknown): string =>
    typeof value === 'object' ? '' : String(value ?? '').slice(0, MAX_NAME_LENGTH);
  return { id: shown(id), name: shown(name) };
}

function settingsOf({ server, api, certificate }: OutlineFiles, fresh: Settings, notes: string[]): Settings {
  let host: string | undefined;
  try {
    host = parseHost(server.hostname?.trim() || api.host || '');
  } catch {
    notes.push('the state names no usable host for links: give "winnow serve" a --host');
  }
  return {
    ...fresh,
    serverId: server.serverId || fresh.serverId,
    createdAt: server.createdTimestampMs ?? fresh.createdAt,
    name: server.name || fresh.name,
    metricsEnabled: server.metricsEnabled ?? false,
    host,
    port: server.portForNewAccessKeys ?? undefined,
    portForNewKeys: server.portForNewAccessKeys ?? undefined,
    dataLimit: server.accessKeyDataLimit ?? undefined,
    apiPrefix: api.prefix ?? fresh.apiPrefix,
    adminPort: api.port,
    certificate,
  };
}

function keysOf({ keys: file }: OutlineFiles, settings: Settings, leftOut: LeftOut[], notes: string[]) {
  // Past every id that was ever given, also those of keys that are left out.
  let nextKeyId = file.accessKeys
    .map((entry) => labelOf(entry).id)
    .reduce((next, id) => (/^\d{1,15}$/.test(id) ? Math.max(next, Number(id) + 1) : next), file.nextId ?? 0);
  const [byId, bySecret] = [new Map<string, Key>(), new Map<string, Key>()];

  function add(entry: unknown): void {
    const { id: given, name, password, port, encryptionMethod, dataLimit } = checked(outlineKey, entry, 'its ');
    const draft = draftKey(settings, {
      id: given || undefined,
      name: (name ?? '').replaceAll('\0', '').slice(0, MAX_NAME_LENGTH),
      method: encryptionMethod || OUTLINE_METHOD,
      password,
      port,
      dataLimit: dataLimit ?? undefined,
    });
    const twin = bySecret.get(`${port} ${password}`);
    if (twin) {
      const fate = twin.method === draft.method ? ', so its link works and counts as that key' : '';
      throw new UsageError(`key "${twin.id}" has the same password on the same port${fate}`);
    }
    const key = { ...draft, id: given && !byId.has(given) ? given : String(nextKeyId++) };
    byId.set(key.id, key);
    bySecret.set(`${port} ${password}`, key);
    if (key.id !== given) notes.push(`a key whose id was ${given ? `also "${given}"` : 'missing'} is now "${key.id}"`);
    if (name && name !== key.name) notes.push(`the name of key "${key.id}" is cut to what a name may hold`);
    if (isWeak(parseSecret(key.method, password)))
      notes.push(`the password of key "${key.id}" is short enough to be guessed from one recorded connection`);
  }

  for (const entry of file.accessKeys) {
    try {
      add(entry);
    } catch (error) {
      if (!(error instanceof UsageError)) throw error;
      leftOut.push({ ...labelOf(entry), reason: error.message });
    }
  }
  return { keys: [...byId.values()], nextKeyId };
}

/** `fresh` gives the settings that Outline does not have. No note or reason holds a secret. */
export function fromOutline(
  files: OutlineFiles,
  fresh: Settings,
): { contents: Contents; leftOut: LeftOut[]; notes: string[] } {
  const leftOut: LeftOut[] = [];
  const notes = [...files.notes];
  const settings = settingsOf(files, fresh, notes);
  const { keys, nextKeyId } = keysOf(files, settings, leftOut, notes);
  if (settings.dataLimit || keys.some((key) => key.dataLimit))
    notes.push('past usage is not taken over, so every data limit counts from zero');
  return { contents: { settings, nextKeyId, keys, usage: [], invites: [], apiKeys: [] }, leftOut, notes };
}
