// What a node last knew of the database, so that it can start while that is down.
import { join } from 'node:path';
import type { Log } from '../../../base/log.ts';
import { parsePostgresUrl } from '../../store/postgres-url.ts';
import type { Known } from '../roster.ts';
import { digestOf, KeptFile } from './kept-file.ts';

/** A large fleet's copy is written less often, so that making it takes a twentieth of the time at most. */
const REST_FACTOR = 20;

/** Leaves out the user and the password, which may change while the database stays. */
const placeOf = (database: string): string => digestOf(parsePostgresUrl(database).name);

export class Copy {
  private readonly file: KeptFile<Known & { place: string }>;
  private readonly place: string;
  private saved = 0;
  private restsUntil = 0;
  private writing: Promise<void> | undefined;

  constructor(folder: string, database: string, log: Log) {
    this.file = new KeptFile(join(folder, 'fleet-copy'), log);
    this.place = placeOf(database);
  }

  /** A database that is down cannot say whose it is, so only a copy that was made at the same address will do. */
  async read(): Promise<Known | undefined> {
    const kept = await this.file.read();
    return kept?.place === this.place ? kept : undefined;
  }

  /** In the background, unless it is too soon after the last. `version` differs whenever what is known does. */
  offer(version: number, known: () => Known): void {
    if (version === this.saved || this.writing || performance.now() < this.restsUntil) return;
    const began = performance.now();
    this.writing = this.file.write({ ...known(), place: this.place }).then((isSaved) => {
      if (isSaved) this.saved = version;
      this.writing = undefined;
    });
    this.restsUntil = began + REST_FACTOR * (performance.now() - began);
  }

  async save(version: number, known: () => Known): Promise<void> {
    await this.writing;
    this.restsUntil = 0;
    this.offer(version, known);
    await this.writing;
  }
}
