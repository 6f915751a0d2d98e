import { createHash, timingSafeEqual } from 'node:crypto';
import { UsageError } from '../../base/errors.ts';

/** Bytes as the client sent them, which need not be text. */
export interface Credentials {
  readonly name: Buffer;
  readonly password: Buffer;
}

/** What an outbound logs in with, if anything. */
export function credentialsOf({
  username,
  password,
}: {
  username?: string;
  password?: string;
}): Credentials | undefined {
  if (username === undefined) {
    if (password === undefined) return undefined;
    throw new UsageError('a password needs a user name');
  }
  const credentials = { name: Buffer.from(username), password: Buffer.from(password ?? '') };
  if (credentials.name.length <= 255 && credentials.password.length <= 255) return credentials;
  throw new UsageError('a user name and a password must fit in 255 bytes each');
}

/** Gives all credentials one length, so that comparing them does not show how long the right ones are. */
function fingerprint({ name, password }: Credentials): Buffer {
  return createHash('sha256').update(`${name.length}:`).update(name).update(password).digest();
}

export class Users {
  private readonly known: { name: string; fingerprint: Buffer }[];

  constructor(users: readonly { name: string; password: string }[]) {
    this.known = users.map(({ name, password }) => ({
      name,
      fingerprint: fingerprint({ name: Buffer.from(name), password: Buffer.from(password) }),
    }));
  }

  /** The user's name, if the credentials are right. The time taken does not tell which part was wrong. */
  identify(credentials: Credentials): string | undefined {
    const offered = fingerprint(credentials);
    let found: string | undefined;
    for (const user of this.known) if (timingSafeEqual(user.fingerprint, offered)) found = user.name;
    return found;
  }
}
