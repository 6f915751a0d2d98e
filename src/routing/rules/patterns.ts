// Regular expressions that run in linear time. Loaded on first use, for the sake of re2js.
import { RE2JS } from 're2js';
import { messageOf, UsageError } from '../../base/errors.ts';

/** The first bounds the time to compile. The second bounds the time to match: that many steps for each character. */
const MAX_CHARACTERS = 1024;
const MAX_INSTRUCTIONS = 2048;
const KEY_LENGTH = 3;

/** What re2js works out that any match contains. */
interface Prefilter {
  readonly type: number;
  readonly str: string;
  readonly subs: readonly Prefilter[];
}
const [LITERAL, ALL_OF, ANY_OF] = [1, 2, 3];

/** A pattern, with one of the texts without which it cannot match. */
interface Candidate {
  readonly text: string;
  readonly pattern: RE2JS;
}

const keyAt = (text: string, at: number): number =>
  (text.charCodeAt(at) << 16) | (text.charCodeAt(at + 1) << 8) | text.charCodeAt(at + 2);

function compile(source: string, flags: number): RE2JS {
  try {
    return RE2JS.compile(source, flags);
  } catch (error) {
    throw new UsageError(`"${source}" is not a pattern in the syntax of RE2 (${messageOf(error)})`);
  }
}

/**
 * Whether any of many patterns is found in a name. Each is filed under three characters that its matches must contain,
 * so a name is tried against few. RE2Set would not do: with anchors it steps through every pattern for each character.
 */
export class Patterns {
  private readonly filed = new Map<number, Candidate[]>();
  private readonly unfiled: RE2JS[] = [];

  add(source: string): void {
    if (source.length > MAX_CHARACTERS) throw new UsageError(`a pattern has at most ${MAX_CHARACTERS} characters`);
    if (/[^ -~]/.test(source)) throw new UsageError(`"${source}" is not ASCII: patterns see names in punycode (xn--…)`);
    // Only a pattern that minds case has a prefilter.
    const asWritten = compile(source, 0);
    if (asWritten.programSize() > MAX_INSTRUCTIONS) throw new UsageError(`"${source}" is too large: repeat less`);
    const mayNameCapitals = /[A-Z]|\\[xp0-7]|\[/.test(source);
    const pattern = mayNameCapitals ? compile(source, RE2JS.CASE_INSENSITIVE) : asWritten;
    const texts = this.rarestTexts(asWritten.re2().prefilter);
    if (!texts) this.unfiled.push(pattern);
    for (const text of texts ?? []) {
      const key = this.rarestKey(text);
      if (!this.filed.get(key)?.push({ text, pattern })) this.filed.set(key, [{ text, pattern }]);
    }
  }

  /** `name` is in lower case. */
  has(name: string): boolean {
    // A name that repeats itself must not make a pattern run again and again.
    let tried: Set<Candidate[] | RE2JS> | undefined;
    for (let at = 0; at + KEY_LENGTH <= name.length; at++) {
      const candidates = this.filed.get(keyAt(name, at));
      if (!candidates || tried?.has(candidates)) continue;
      tried = (tried ?? new Set()).add(candidates);
      for (const { text, pattern } of candidates) {
        if (!name.includes(text) || tried.has(pattern)) continue;
        if (pattern.test(name)) return true;
        tried.add(pattern);
      }
    }
    return this.unfiled.some((pattern) => pattern.test(name));
  }

  private crowdAt(key: number): number {
    return this.filed.get(key)?.length ?? 0;
  }

  private rarestKey(text: string): number {
    let rarest = keyAt(text, 0);
    for (let at = 1; at + KEY_LENGTH <= text.length; at++) {
      if (this.crowdAt(keyAt(text, at)) < this.crowdAt(rarest)) rarest = keyAt(text, at);
    }
    return rarest;
  }

  /** Texts of which every match contains one, or nothing if none is long enough to file. */
  private rarestTexts(filter: Prefilter | null): string[] | undefined {
    if (filter?.type === LITERAL) return /^[ -~]{3,}$/.test(filter.str) ? [filter.str.toLowerCase()] : undefined;
    const parts = filter?.subs.map((sub) => this.rarestTexts(sub)) ?? [];
    const known = parts.filter((part) => part !== undefined);
    if (filter?.type === ANY_OF) return known.length === parts.length ? known.flat() : undefined;
    if (filter?.type !== ALL_OF) return undefined;
    // Among equally rare texts, the longer is in fewer names.
    const cost = (texts: string[]): number =>
      texts.reduce((sum, text) => sum + this.crowdAt(this.rarestKey(text)) + 1 / text.length, 0);
    return known.sort((a, b) => cost(a) - cost(b))[0];
  }
}
