import type { Readable } from 'node:stream';
import type { Log } from '../../base/log.ts';
import type { Program } from './program.ts';

const MAX_LINE_CHARACTERS = 1000;
const LINES_IN_A_PERIOD = 50;
const PERIOD_MS = 10_000;
const SECRET_PAIR = /(?:^|;)[^;=]*(?:key|pass|secret|token|auth|uid|path)[^;=]*=((?:\\.|[^\\;]){4,})/gi;

function secretsOf({ options = '', args }: Program): string[] {
  // An argument has its value after "=", or in the next one.
  const pairs = args.map((arg, index) => (/^-[^=]*$/.test(arg) ? `${arg}=${args[index + 1] ?? ''}` : arg));
  const values = [options, ...pairs].flatMap((text) =>
    [...text.matchAll(SECRET_PAIR)].map(([, value]) => value as string),
  );
  return values.flatMap((value) => [value, value.replace(/\\(.)/g, '$1')]).sort((a, b) => b.length - a.length);
}

/** What a plugin prints, as log lines: bounded in length and rate, and without the secrets among its options and arguments. */
export class Output {
  /** What it said last, which for a plugin that has failed is usually why. */
  last: string | undefined;
  private readonly log: Log;
  private readonly secrets: readonly string[];
  private periodStart = -Infinity;
  private count = 0;

  constructor(program: Program, log: Log) {
    this.log = log;
    this.secrets = secretsOf(program);
  }

  follow(stream: Readable): void {
    // With room for a secret that the limit would cut in two.
    const kept = MAX_LINE_CHARACTERS + (this.secrets[0]?.length ?? 0);
    let partial = '';
    stream.setEncoding('utf8');
    stream.on('data', (text: string) => {
      const lines = `${partial}${text}`.split('\n');
      partial = (lines.pop() as string).slice(0, kept);
      for (const line of lines) this.write(line.slice(0, kept));
    });
    stream.on('close', () => this.write(partial));
    stream.on('error', () => {});
  }

  private write(raw: string): void {
    const masked = this.secrets.reduce((text, secret) => text.replaceAll(secret, '*'.repeat(secret.length)), raw);
    const line = masked.slice(0, MAX_LINE_CHARACTERS).trim();
    if (line === '') return;
    this.last = line;
    if (performance.now() - this.periodStart >= PERIOD_MS) {
      this.periodStart = performance.now();
      this.count = 0;
    }
    this.count++;
    if (this.count <= LINES_IN_A_PERIOD) this.log.info('the plugin says', { line });
    else if (this.count === LINES_IN_A_PERIOD + 1) this.log.info('the plugin says too much, so lines are left out');
  }
}
