// Who may log in to an SSH inbound.
import { createHash, timingSafeEqual } from 'node:crypto';
import type { AuthContext, ParsedKey } from 'ssh2';
import { ConfigError } from '../../base/errors.ts';
import type { Origin } from '../../net/inbound.ts';
import type { KeyRing } from '../shadowsocks/key-ring.ts';
import { parsePublicKey } from './fingerprint.ts';
import { utils } from './library.ts';
import type { SshInboundOptions } from './schema.ts';

interface User {
  readonly password?: string;
  readonly publicKey?: ParsedKey;
  readonly proof?: Origin['proof'];
}

const digestOf = (text: string): Buffer => createHash('sha256').update(text).digest();

function usableKey(line: string, index: number): ParsedKey {
  const { type, blob } = parsePublicKey(line);
  const key = utils.parseKey(`${type} ${blob.toString('base64')}`);
  if (key instanceof Error) throw new ConfigError(['users', index, 'publicKey'], 'this public key is damaged');
  return key;
}

function isProved(attempt: AuthContext, { password, publicKey }: User): boolean {
  if (attempt.method === 'password') {
    // A request to change the password carries an object.
    if (typeof attempt.password !== 'string') return false;
    return timingSafeEqual(digestOf(attempt.password), digestOf(password ?? '')) && password !== undefined;
  }
  if (attempt.method !== 'publickey' || !publicKey?.getPublicSSH().equals(attempt.key.data)) return false;
  // Without a signature the client only asks whether the key would do, and ssh2 lets nobody in on that.
  if (!attempt.signature) return true;
  // ssh2 may return an Error here.
  return publicKey.verify(attempt.blob as Buffer, attempt.signature, attempt.hashAlgo) === true;
}

export class Logins {
  private readonly listed = new Map<string, User>();
  private readonly ring: KeyRing | undefined;

  /** A key of `ring` logs in with its id and its password. */
  constructor(users: SshInboundOptions['users'], ring: KeyRing | undefined) {
    this.ring = ring;
    for (const [index, { name, password, publicKey }] of users.entries()) {
      this.listed.set(name, { password, publicKey: publicKey === undefined ? undefined : usableKey(publicKey, index) });
    }
  }

  judge(attempt: AuthContext): Pick<Origin, 'key' | 'proof'> | undefined {
    const { username } = attempt;
    const live = this.ring?.withId(username);
    const user = live ? { password: live.secret.password, proof: live } : (this.listed.get(username) ?? {});
    return isProved(attempt, user) ? { key: username, proof: user.proof } : undefined;
  }
}
