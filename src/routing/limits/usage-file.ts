// Keeps the accounts that a `data` limit depends on. One line each, so that a line can be deleted to reset it:
// {"kind":"key","name":"laptop","up":1200,"down":48000}
import { open, readFile, rename } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf, messageOf, UsageError } from '../../base/errors.ts';
import type { Log } from '../../base/log.ts';
import { decodeText } from '../../base/text.ts';
import { DOWN, KINDS, type Kind, type Ledger, type Traffic, UP } from './usage.ts';

const USAGE_FILE = 'usage.jsonl';
const SAVE_MS = 1000;

type Entry = Traffic & { readonly kind: Kind; readonly name: string };

function parseEntry(line: string): Entry | undefined {
  try {
    const { kind, name, up, down } = JSON.parse(line);
    const areCounts = [up, down].every((count) => Number.isSafeInteger(count) && count >= 0);
    return KINDS.includes(kind) && typeof name === 'string' && areCounts ? { kind, name, up, down } : undefined;
  } catch {
    return undefined;
  }
}

async function readLines(path: string): Promise<string[]> {
  const bytes = await readFile(path).catch((error) => {
    if (codeOf(error) === 'ENOENT') return Buffer.alloc(0);
    throw new UsageError(`cannot read the saved usage in ${path}: ${messageOf(error)}`);
  });
  return decodeText(bytes, path).split('\n');
}

export class UsageFile {
  private readonly path: string;
  private readonly ledger: Ledger;
  private readonly log: Log;
  private timer: NodeJS.Timeout | undefined;
  private saving: Promise<void> | undefined;
  /** Counts only grow, so an equal sum means that nothing has changed. */
  private savedSum = 0;
  private failing = false;

  /** Fills `ledger`. A damaged file is refused: to start from zero would hand out every allowance again. */
  static async open(stateFolder: string, ledger: Ledger, log: Log): Promise<UsageFile> {
    const path = join(stateFolder, USAGE_FILE);
    for (const [index, line] of (await readLines(path)).entries()) {
      if (line.trim() === '') continue;
      const entry = parseEntry(line);
      const account = entry && ledger.open(entry.kind, entry.name);
      if (!entry || !account || account.isSaved) {
        const fault = entry ? 'repeats an earlier name' : 'is not a record of usage';
        throw new UsageError(`${path}:${index + 1}: this line ${fault}: mend or delete it`);
      }
      account.isSaved = true;
      account.add(UP, BigInt(entry.up));
      account.add(DOWN, BigInt(entry.down));
    }
    return new UsageFile(path, ledger, log);
  }

  private constructor(path: string, ledger: Ledger, log: Log) {
    this.path = path;
    this.ledger = ledger;
    this.log = log;
    this.savedSum = this.snapshot().sum;
  }

  /** Starts to save, once there is something to save. */
  start(): void {
    if (this.timer || this.snapshot().entries.length === 0) return;
    this.timer = setInterval(() => {
      this.saving ??= this.save().then(() => {
        this.saving = undefined;
      });
    }, SAVE_MS).unref();
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    await this.saving;
    await this.save();
  }

  private snapshot(): { entries: Entry[]; sum: number } {
    const entries: Entry[] = [];
    for (const kind of KINDS) {
      for (const [name, account] of this.ledger.accounts(kind)) {
        if (account.isSaved) entries.push({ kind, name, ...account.traffic });
      }
    }
    return { entries, sum: entries.reduce((sum, { up, down }) => sum + up + down, 0) };
  }

  private async save(): Promise<void> {
    const { entries, sum } = this.snapshot();
    if (sum === this.savedSum) return;
    try {
      const file = await open(`${this.path}.new`, 'w', 0o600);
      try {
        await file.writeFile(entries.map((entry) => `${JSON.stringify(entry)}\n`).join(''));
        await file.datasync();
      } finally {
        await file.close();
      }
      await rename(`${this.path}.new`, this.path);
      this.savedSum = sum;
      if (this.failing) this.log.info('usage is being saved again');
      this.failing = false;
    } catch (error) {
      if (!this.failing) this.log.error('cannot save usage', { cause: messageOf(error) });
      this.failing = true;
    }
  }
}
