// The signer of a bundle that an outbound follows, and the newest list seen from it. That is remembered by signer,
// not by URL, so that a change of mirror is no way back to an older list.
import { createHash, type KeyObject } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { codeOf, messageOf } from '../base/errors.ts';
import type { Log } from '../base/log.ts';
import { type Bundle, verifyBundle } from '../crypto/bundle.ts';
import { parsePublicKey, publicKeyText } from '../crypto/signed-package.ts';

interface Mark {
  readonly serial: number;
  readonly digest: string;
}

const sha256 = (text: string): string => createHash('sha256').update(text).digest('hex');

export class Signer {
  /** Names it in a file's name. */
  readonly id: string;
  private readonly key: KeyObject;
  private readonly path: string | undefined;
  private readonly log: Log;
  private newest: Mark = { serial: -1, digest: '' };

  constructor(publicKey: string, folder: string | undefined, log: Log) {
    this.key = parsePublicKey(publicKey);
    this.id = sha256(publicKeyText(this.key)).slice(0, 32);
    this.path = folder && join(folder, `${this.id}.serial`);
    this.log = log;
  }

  verify(bytes: Buffer): Bundle {
    return verifyBundle(bytes, this.key);
  }

  refuseOlder({ serial, list }: Bundle): void {
    const newest = this.recall();
    if (serial < newest.serial)
      throw new Error(`the list has the serial ${serial}, which is older than ${newest.serial}`);
    if (serial === newest.serial && sha256(list) !== newest.digest)
      throw new Error(`another list has had the serial ${serial}: sign this one with a higher serial`);
  }

  /** On disk before it returns, and so before any connection uses the list. */
  remember({ serial, list }: Bundle): void {
    if (serial <= this.recall().serial) return;
    this.newest = { serial, digest: sha256(list) };
    if (!this.path) return;
    try {
      fs.mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
      fs.writeFileSync(`${this.path}.tmp`, `${serial} ${this.newest.digest}\n`, { mode: 0o600, flush: true });
      fs.renameSync(`${this.path}.tmp`, this.path);
    } catch (error) {
      this.log.warn('cannot save the serial: a restart may accept an older list', { cause: messageOf(error) });
    }
  }

  /** Reads the file each time, since other outbounds may follow the same signer. */
  private recall(): Mark {
    if (!this.path) return this.newest;
    try {
      const [, serial, digest] = /^(\d{1,15}) ([\da-f]{64})\s*$/.exec(fs.readFileSync(this.path, 'utf8')) ?? [];
      if (!digest) throw new Error('it is damaged');
      if (Number(serial) > this.newest.serial) this.newest = { serial: Number(serial), digest };
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') this.log.warn('cannot read the saved serial', { cause: messageOf(error) });
    }
    return this.newest;
  }
}
